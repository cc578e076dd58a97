"""What every model's sampler promises, whatever the model."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchfclust as tfc
from tests.support.samplers import bind
from tests.support.simulations import EVERY_MODEL, punctured, quick_fit, three_waves
from torchfclust import random
from torchfclust.api.builtin import MODELS

VALUES, CLASSES = three_waves()
GAPPY = tfc.Curves([*punctured(VALUES[:10], 0.2), *VALUES[10:]], coords=VALUES[:, :2])
WHOLE = tfc.Curves(VALUES, coords=VALUES[:, :2])

MODELS_AND_OPTIONS = EVERY_MODEL | {"field": tfc.WaveletMixture(spatial=True, offsets=True)}

every_model = pytest.mark.parametrize("model", MODELS_AND_OPTIONS.values(), ids=MODELS_AND_OPTIONS)
with_and_without_gaps = pytest.mark.parametrize("values", [WHOLE, GAPPY], ids=["whole", "gaps"])


def start(sampler, chains):
    generator = random.seeded(0, sampler.device)
    return sampler.init(torch.tensor(CLASSES).expand(chains, -1), generator), generator


def test_the_suite_covers_every_model():
    assert {type(model) for model in EVERY_MODEL.values()} == set(MODELS.values())


@every_model
@with_and_without_gaps
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(
    "device", ["cpu", "meta", pytest.param("cuda", marks=pytest.mark.cuda)], ids=str
)
def test_a_sweep_keeps_shapes_and_device(model, values, dtype, device):
    sampler = bind(model, values, device, dtype)
    state, generator = start(sampler, chains=3)
    for thorough in (True, False):
        after, _ = sampler.step(state, generator, split_merge=thorough, recount=thorough)
        assert after.keys() == state.keys()
        for name, value in after.items():
            assert (value.shape, value.dtype) == (state[name].shape, state[name].dtype), name
            assert (len(value), value.device.type) == (3, device), name
        for name, trace in sampler.trace(after).items():
            assert trace.shape == (3,), name
            assert device == "meta" or trace.isfinite().all(), name


@every_model
@with_and_without_gaps
def test_a_sweep_leaves_its_input_alone(model, values):
    sampler = bind(model, values)
    state, generator = start(sampler, chains=1)
    before = {name: value.clone() for name, value in state.items()}
    sampler.step(state, generator, recount=False)
    torch.testing.assert_close(state, before, rtol=0, atol=0)


@every_model
def test_the_number_of_operations_does_not_grow_with_the_chains(model):
    class Counter(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.count += 1
            return function(*args, **kwargs or {})

    def operations(chains):
        sampler = bind(model, GAPPY, "meta")
        state, generator = start(sampler, chains)
        state, _ = sampler.step(state, generator)
        with Counter() as counter:
            sampler.step(state, generator)
        return counter.count

    assert operations(4) == operations(64) > 100


@pytest.mark.cuda
@every_model
def test_a_gpu_finds_what_the_cpu_finds(model):
    on_gpu, on_cpu = (quick_fit(GAPPY, model, device=device) for device in ("cuda", "cpu"))
    assert on_gpu.labels.device.type == "cpu"
    assert torch.equal(on_gpu.labels, on_cpu.labels)
