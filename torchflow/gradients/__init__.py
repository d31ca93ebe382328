"""How a derivative crosses a run."""
