"""Train a narrow factorized-prior model of CompressAI on MSE, then continue with MSE and with the preset."""

import statistics

import torch
from compressai.losses import RateDistortionLoss
from compressai.models import FactorizedPrior
from judges import JUDGES, judge
from measure import markdown
from study import Study, parser
from torch import Tensor, nn

from compressai_loss import PerceptualRateDistortion  # isort: skip  (`study` has put the examples on the path)

_START = RateDistortionLoss(lmbda=0.004)
CRITERIA = {
    "MSE, lmbda=0.004": _START,
    "MSE, lmbda=0.008": RateDistortionLoss(lmbda=0.008),
    "tuned_v1, weight=1.5": PerceptualRateDistortion(weight=1.5),
}


def main() -> None:
    study = Study(parser(__doc__).parse_args(), is_final=True)

    def trained(model: nn.Module, name: str, criterion: nn.Module, steps: int, rate: float) -> nn.Module:
        def objective(network: nn.Module, image: Tensor) -> Tensor:
            return criterion(network(image), image)["loss"]

        def train() -> dict[str, Tensor]:
            return study.trainer.train(
                model, objective, study.steps(steps), "", learning_rate=rate
            ).state_dict()

        result = FactorizedPrior(32, 64).to(study.trainer.device)
        result.load_state_dict(study.kept(["compressai", name, steps], train))
        return result

    torch.manual_seed(0)
    start, rows = trained(FactorizedPrior(32, 64), "start", _START, 3000, 3e-3), []
    for name, criterion in CRITERIA.items():
        model = trained(start, name, criterion, 600, 1e-3).eval()
        model.update(force=True, update_quantiles=True)
        with torch.no_grad():
            streams = [model.compress(image[None]) for image in study.tests]
            scores = judge([model.decompress(**stream)["x_hat"][0] for stream in streams], study.tests)
        rates = [
            8 * len(s["strings"][0][0]) / x[0].numel() for s, x in zip(streams, study.tests, strict=True)
        ]
        rows.append([name, f"{statistics.fmean(rates):.3f}", *(f"{scores[j]:.2f}" for j in JUDGES)])
    print(markdown(["trained with", "bits a pixel", *JUDGES], rows))


if __name__ == "__main__":
    main()
