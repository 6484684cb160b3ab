"""The snippets of "In your stack", each with the real package where that is installed."""

import re
import sys

import pytest
import torch

import torch_perceptual as tp
from tests.images import random_pair
from tests.processes import ROOT
from torch_perceptual.torchmetrics import MeanScore

SNIPPETS = dict(re.findall(r"## (.*)\n\n```py\n((?s:.*?))```", (ROOT / "docs/stacks.md").read_text("utf-8")))
NOISY, CLEAN = random_pair(2, 3, 32, 32)


def run(title, **names):
    exec(SNIPPETS[title], names := {"torch": torch, "tp": tp, **names})
    return names


def assert_trains(model, loss_of_step, rate=1e-3):
    optimizer, losses = torch.optim.Adam(model.parameters(), rate), []
    for _ in range(6):
        torch.manual_seed(0)
        optimizer.zero_grad()
        losses.append(loss_of_step())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0]


def test_a_plain_loop():
    model = torch.nn.Conv2d(3, 3, 1)
    before, optimizer = (
        tp.TextureNLPD(preset="sharp_v2")(model(NOISY), CLEAN),
        torch.optim.Adam(model.parameters()),
    )
    assert (
        run("A plain loop with `lpips`", model=model, optimizer=optimizer, batches=[(NOISY, CLEAN)] * 5)[
            "loss"
        ]
        < before
    )


def test_diffusers():
    vae = pytest.importorskip("diffusers").AutoencoderKL(block_out_channels=(8,), norm_num_groups=4)
    names = {"vae": vae, "images": 2 * CLEAN - 1, "discriminator": torch.nn.Conv2d(3, 1, 4, 2)}

    def step():
        with torch.autocast("cpu", torch.bfloat16):
            found = run("The autoencoder of diffusers", **names)
        # An untrained decoder reaches the cap of the adaptive weight, which would hide an overflow.
        assert (
            found["reconstruction"].dtype == torch.float32 and 0 < found["ours"] / found["theirs"] < torch.inf
        )
        return found["loss"]

    assert_trains(vae, step)


def test_compressai():
    compressai = pytest.importorskip("compressai")
    criterion = run("CompressAI", RateDistortionLoss=compressai.losses.RateDistortionLoss)["criterion"]
    codec = compressai.models.FactorizedPrior(8, 8)
    assert_trains(codec, lambda: criterion(codec(CLEAN), CLEAN)["loss"])


def test_the_signature_of_cool_chic():
    decoded = torch.nn.ParameterList([NOISY[:1].clone()])
    distortion = run("Cool-chic")["_compute_wasserstein"]
    assert_trains(decoded, lambda: distortion(decoded[0], CLEAN[:1]))


def test_basicsr(monkeypatch):
    functional = pytest.importorskip("torchvision.transforms.functional")
    monkeypatch.setitem(sys.modules, "torchvision.transforms.functional_tensor", functional)
    basicsr = pytest.importorskip("basicsr")
    run("BasicSR and its forks", LOSS_REGISTRY=basicsr.utils.registry.LOSS_REGISTRY)
    training = {
        "pixel_opt": {"type": "TextureNLPDLoss", "loss_weight": 0.1},
        "optim_g": {"type": "Adam", "lr": 1e-3},
        "scheduler": {"type": "MultiStepLR", "milestones": [9]},
    }
    network = {"type": "MSRResNet", "num_feat": 8, "num_block": 1, "upscale": 2}
    options = {"model_type": "SRModel", "num_gpu": 0, "is_train": True, "dist": False, "path": {}}
    model, losses = basicsr.models.build_model(options | {"network_g": network, "train": training}), []
    for step in range(6):
        model.feed_data({"lq": NOISY[..., ::2, ::2], "gt": CLEAN})
        model.optimize_parameters(step)
        losses.append(model.get_current_log()["l_pix"])
    assert losses[-1] < losses[0]


@pytest.mark.parametrize("masks", [None, CLEAN[:, 0] > 0.2])
def test_the_layout_of_gsplat(masks):
    colors = torch.nn.ParameterList([NOISY.movedim(1, -1).clone()])
    names = {"colors": colors[0], "pixels": CLEAN.movedim(1, -1), "masks": masks}
    assert_trains(colors, lambda: run("gsplat", **names)["loss"])


def test_lightning():
    lightning = pytest.importorskip("lightning")
    module = run("Lightning", lightning=lightning, MeanScore=MeanScore)["Restorer"](torch.nn.Conv2d(3, 3, 1))
    data = torch.utils.data.DataLoader([(NOISY, CLEAN)] * 3, batch_size=None)
    options = {
        "logger": False,
        "enable_checkpointing": False,
        "precision": "bf16-mixed",
        "accelerator": "cpu",
    }
    trainer = lightning.Trainer(max_epochs=2, **options)
    before = trainer.validate(module, data)[0]["score"]
    trainer.fit(module, data, data)
    assert trainer.callback_metrics["score"] < before
    assert set(module.state_dict()) == {"network.weight", "network.bias"}


@pytest.mark.filterwarnings("error:TextureNLPD")
def test_monai():
    import monai

    network = monai.networks.nets.UNet(3, 1, 1, (4, 8), (2,))
    volume = next(
        iter(monai.data.DataLoader([monai.data.MetaTensor(torch.rand(1, 8, 12, 16))] * 2, batch_size=2))
    )
    assert_trains(network, lambda: run("MONAI", output=network(volume), volume=volume)["loss"])
