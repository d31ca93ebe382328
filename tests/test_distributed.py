"""Training through the solver, in one process and under DistributedDataParallel."""

import os
import socket
from datetime import timedelta

import pytest
import torch
from torch import distributed, multiprocessing, nn
from torch.nn.parallel import DistributedDataParallel

from experiments import encoder
from experiments.fit_drift import Drift, Likelihood, fit, release
from experiments.training import in_parallel
from experiments.transition_laws import BENES
from experiments.wells import Wells
from torchflow import CoordinateFlowSolver, FokkerPlanck

PROCESSES = 2


def make_model():
    drift = Drift(width=4).double()
    # With the output at zero, the hidden layer would have no gradient to compare.
    nn.init.normal_(drift.output.weight, std=0.3, generator=torch.Generator().manual_seed(1))
    return Likelihood(drift, tol=1e-3)


class Series(nn.Module):
    def __init__(self):
        super().__init__()
        drift = nn.Linear(1, 1).double()
        drift.load_state_dict({"weight": torch.ones(1, 1), "bias": torch.zeros(1)})
        self.layer, noise = drift, nn.Parameter(torch.tensor(0.3, dtype=torch.float64))
        equation = FokkerPlanck(lambda t, x: drift(x).tanh(), noise)
        self.solver = CoordinateFlowSolver(equation, tol=1e-7)

    def forward(self, ranks):
        x0, x1 = (x.view(PROCESSES, -1, 1)[ranks] for x in BENES.series(torch.full((20,), 0.5)))
        return -self.solver.log_transition(x0.flatten(0, 1), x1.flatten(0, 1), 0, 0.5).mean()


def gradient(model, clouds):
    model(clouds).backward()
    return torch.cat([weight.grad.flatten() for weight in model.parameters()])


def encoder_gradient():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        model, share = in_parallel(encoder.Likelihood(encoder.Encoder(), tol=1e-3))
    return gradient(model, Wells.draw(PROCESSES, 20)[share])


def work(rank, directory):
    torch.set_num_threads(1)
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    os.environ["GLOO_SOCKET_IFNAME"] = loopback
    distributed.init_process_group(
        "gloo",
        init_method=(directory / "meeting").as_uri(),
        rank=rank,
        world_size=PROCESSES,
        timeout=timedelta(seconds=120),
    )
    try:
        result = gradient(DistributedDataParallel(make_model()), [release(200)[rank]])
        torch.save(result, directory / f"{rank}.pt")
        result = gradient(DistributedDataParallel(Series()), [rank])
        torch.save(result, directory / f"series_{rank}.pt")
        torch.save(encoder_gradient(), directory / f"encoder_{rank}.pt")
        distributed.barrier()  # a thread that still holds a gradient at the exit would abort
    finally:
        distributed.destroy_process_group()


@pytest.mark.skipif(not distributed.is_available(), reason="torch was built without distributed")
def test_two_processes_give_the_gradient_of_the_joined_data(tmp_path):
    multiprocessing.spawn(work, (tmp_path,), PROCESSES)
    clouds = release(200)
    joined = gradient(make_model(), clouds[:PROCESSES])
    assert (joined - gradient(make_model(), clouds[:1])).norm() > 0.1 * joined.norm()
    whole = encoder_gradient()  # its members share a mesh, which a process alone need not choose
    for rank in range(PROCESSES):
        assert (torch.load(tmp_path / f"encoder_{rank}.pt") - whole).norm() < 0.016 * whole.norm()
        torch.testing.assert_close(
            torch.load(tmp_path / f"{rank}.pt"), joined, rtol=1e-6, atol=1e-9
        )
        torch.testing.assert_close(
            torch.load(tmp_path / f"series_{rank}.pt"),
            gradient(Series(), list(range(PROCESSES))),
            rtol=1e-5,
            atol=1e-6,
        )


def test_training_moves_the_drift_toward_the_truth():
    (first_loss, _), (loss, error) = fit(Drift().double(), release(5000)[:2], steps=2, tol=1e-3)
    assert loss < first_loss
    assert error < 0.8  # that of the network at its start is 1
