import kornia
import pytest
import torch

import torch_perceptual as tp
from tests.images import photograph, random_pair
from torch_perceptual import invariances as inv

SEEN = [photograph(name)[:, 100:220, 150:300] for name in ("astronaut", "coffee", "rocket")] * 2
UNSEEN = photograph("chelsea")[:, 60:200, 100:300]
AMOUNTS = (0.2, -0.5, 0.4, 0.7, 0.3, -0.3)


def cross_talk(image, amount):
    return image + 0.2 * amount * (image.roll(1, 0) - image)


def blur(image, amount):
    return kornia.filters.gaussian_blur2d(image[None], 7, (0.4 + abs(amount),) * 2)[0]


def shift(image, amount):
    return kornia.geometry.translate(image[None], torch.tensor([[amount / 2, 0]]), "bicubic", "border")[0]


def learned(change, **options):
    noisy = [
        change(image, amount) + 0.002 * torch.randn_like(image)
        for image, amount in zip(SEEN, AMOUNTS, strict=True)
    ]
    return inv.learn(noisy, SEEN, **options)


def forgiveness(invariance, prediction):
    strict, forgiving = (tp.AdaptiveDistortion(invariances=each) for each in ([], [invariance]))
    return strict(prediction, UNSEEN) / forgiving(prediction, UNSEEN)


@pytest.mark.parametrize("change", [cross_talk, blur, shift])
def test_a_new_amount_on_a_new_photograph_is_forgiven_and_noise_is_not(change):
    invariance = learned(change)
    assert forgiveness(invariance, change(UNSEEN, 0.55)) >= 3
    assert forgiveness(invariance, UNSEEN + 0.02 * torch.randn_like(UNSEEN)) < 1.1


def test_it_rediscovers_a_shift():
    (found,), (known,) = (each.directions(UNSEEN) for each in (learned(shift), inv.HorizontalShift()))
    assert torch.cosine_similarity(found.flatten(), known.flatten(), 0).abs() > 0.95


def test_two_directions_span_two_changes():
    both = learned(lambda image, amount: cross_talk(image, amount) + 0.1 * amount**2, count=2)
    assert forgiveness(both, cross_talk(UNSEEN, 0.5)) > 10 and forgiveness(both, UNSEEN + 0.05) > 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((SEEN, SEEN), "0 independent ways"),
        ((*random_pair(2, 3, 9, 9), 3), "2 independent ways"),
        (random_pair(2, 3, 4, 9), "at least 5×5"),
        ((SEEN, SEEN[1:]), "6 and 5"),
        ((torch.full((3, 9, 9), torch.nan), torch.rand(3, 9, 9)), "NaN"),
    ],
)
def test_what_cannot_be_learned_from(arguments, message):
    with pytest.raises(ValueError, match=message):
        inv.learn(*arguments)
