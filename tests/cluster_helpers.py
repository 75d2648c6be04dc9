"""Processes with several CPU devices each, which listen on 127.0.0.1 alone."""

import os
import socket
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from unittest import mock

import jax
import numpy as np
import psutil
from jaxlib import _jax

LOOPBACK = "127.0.0.1"


def launch(script, folder, devices_each, processes=1):
    """Run `script OUTPUT [ADDRESS PROCESSES RANK]` so many times, and return what each saved."""
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices_each)}
    with socket.create_server((LOOPBACK, 0)) as free:
        address = f"{LOOPBACK}:{free.getsockname()[1]}"
    outputs = [folder / f"{rank}.npz" for rank in range(processes)]
    with ExitStack() as stack:
        running = []
        for rank, output in enumerate(outputs):
            cluster = [address, str(processes), str(rank)] if processes > 1 else []
            command = [sys.executable, script.__file__, output, *cluster]
            running.append(stack.enter_context(subprocess.Popen(command, env=environment)))
            stack.callback(running[-1].kill)
        assert [process.wait(900) for process in running] == [0] * processes
    return [dict(np.load(output)) for output in outputs]


def join(address, processes, rank):
    """Join the cluster. Gloo would listen at whatever address the host's name has."""
    jax.distributed.initialize(
        address,
        int(processes),
        int(rank),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    on_loopback = partial(_jax.make_gloo_tcp_collectives, hostname=LOOPBACK)
    with mock.patch.object(_jax, "make_gloo_tcp_collectives", on_loopback):
        jax.devices()


def listening():
    """The addresses at which this process listens."""
    sockets = psutil.Process().net_connections()
    return sorted(
        {one.laddr.ip.removeprefix("::ffff:") for one in sockets if one.status == "LISTEN"}
    )
