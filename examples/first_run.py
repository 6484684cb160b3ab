"""Train a small denoiser with each loss, in a minute or two on two cores."""

import torch.nn.functional as F
from denoise import denoise, train_denoisers
from results import judge, side_by_side, table
from training import Trainer, anchored, parser, photographs

import torch_perceptual as tp


def main() -> None:
    options = parser(__doc__, warmup=600, steps=200).parse_args()
    train_images, test_images = photographs(options.images)
    trainer = Trainer.start(train_images, options)
    ours = {name: tp.NLPD(preset=name) for name in ("tuned_v1", "denoise_v1")}
    ours |= {"adaptive": tp.AdaptiveDistortion(), "Weber": tp.WeberDistance()}
    losses = {"MSE": F.mse_loss} | {name: anchored(loss) for name, loss in ours.items()}
    models = train_denoisers(trainer, losses, options.warmup, options.steps)
    if trainer.rank == 0:
        height, width = (min(size, 512) // 2 * 2 for size in test_images[0].shape[-2:])
        clean = test_images[0][None, :, :height, :width].to(trainer.device)
        outputs = denoise(models, clean)
        print("\nOn a photograph that no model has seen. Higher is better for PSNR, lower for the others.\n")
        print(
            table(
                "trained with",
                {name: [judge(image, clean, ours, peers=False)] for name, image in outputs.items()},
            )
        )
        side_by_side(outputs | {"clean": clean}, options.output / "first_run.png")


if __name__ == "__main__":
    main()
