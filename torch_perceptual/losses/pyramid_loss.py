"""What `NLPD` and `TextureNLPD` share. The score, the terms, the map and the offsets follow from a table."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..kernels.nlpd import operator as kernel
from ..kernels.offsets import operator as learned
from ..ops import checks
from ..ops.learned import REACH, guarded
from ..ops.modes import is_capturing, needs_gradient
from ..ops.settings import EVERY_NEIGHBOR, Form, Weights, neighbors_in_use
from .base import Metric
from .terms import FUSED, Analysis, Term, fused_terms, unweighted, weighted_map

# For each field of `Weights`: its parameter, and the offsets beyond which the loss would go blind.
OFFSETS = {
    "term_weights": ("term_offsets", -REACH, math.inf),
    "band_sigmas": ("band_sigma_offsets", -math.inf, REACH),
    "level_weights": ("level_offsets", -REACH, REACH),
    "sigmas": ("sigma_offsets", -math.inf, REACH),
    "neighbors": ("neighbor_offsets", -math.inf, 0.01),
    "chroma_weights": ("chroma_offset", -REACH, math.inf),
}


class PyramidLoss(Metric):
    """A subclass gives its `table`, its `_starting_weights` and its `_fixed_form`."""

    table: ClassVar[tuple[Term, ...]] = ()
    _has_kernel = _is_exact_at_zero = True
    color: str
    learnable: bool
    chroma_weight: Any

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.option_names = tuple(dict.fromkeys([*cls.option_names, *(term.option for term in cls.table)]))

    def _starting_weights(self) -> dict[str, Any]:
        """Return the fields of `Weights` as tuples, except for `term_weights`."""
        raise NotImplementedError

    def _fixed_form(self) -> Form:
        raise NotImplementedError

    def _learned_fields(self) -> list[str]:
        raise NotImplementedError

    def _finish(self, option: Callable[..., Any], term_weights: dict[str, Any]) -> None:
        """End the constructor: take the weights of the table's other terms, and make the offsets."""
        unset = [term for term in self.table if term.option not in vars(self)]
        if unknown := term_weights.keys() - {term.option for term in unset}:
            raise TypeError(f"{type(self).__name__} got an unexpected keyword argument {min(unknown)!r}")
        for term in unset:
            weight = option(checks.number, term.option, term_weights.get(term.option), at_least=0)
            setattr(self, term.option, float(term.default) if weight is None else weight)
        self._derive()
        for field in self._moving:
            shape = torch.Size([len(self._starts[field]), *[5, 5] * (field == "neighbors")])
            if field == "term_weights":  # the first weight sets the scale, and stays
                shape = torch.Size([shape[0] - 1])
            elif field == "chroma_weights" and not isinstance(self.chroma_weight, tuple):
                shape = torch.Size([1])
            setattr(self, OFFSETS[field][0], learned.offsets(*shape))

    def _derive(self) -> None:
        super()._derive()
        self._frozen: dict[Any, Weights] = {}
        names = {function: name for name, function in FUSED.items()}
        rows = [term for term in self.table if not term.needs or any(getattr(self, n) for n in term.needs)]
        fused = [term for term in rows if term.function in names]
        self._rows = (*fused, *(term for term in rows if term not in fused))
        self._sizes = tuple(len(self._weights_of(term)) for term in self._rows)
        self._fused_rows, self._fused_parts = len(fused), sum(self._sizes[: len(fused)])
        gained = [
            w * (term.gain(self) if term.gain else 1) for term in self._rows for w in self._weights_of(term)
        ]
        self._starts: dict[str, Any] = self._starting_weights() | {"term_weights": tuple(gained)}
        fields = [*["term_weights"] * (len(gained) > 1), *self._learned_fields()] if self.learnable else []
        self._moving = tuple(field for field in OFFSETS if field in fields)
        form = self._fixed_form()._replace(
            neighbors_in_use=EVERY_NEIGHBOR
            if self.learnable
            else neighbors_in_use(self._starts["neighbors"]),
            terms=" ".join(names[term.function] for term in fused for _ in self._weights_of(term)),
        )
        self._form, self._hiding_form = form, form._replace(hides_masked=True)
        self._derive_bounds()

    def _derive_bounds(self) -> None:
        """Lay all the learned weights end to end, the neighbours last, so that a few operations move them."""
        entries = [(w, *OFFSETS[f][1:]) for f in self._moving if f != "neighbors" for w in self._starts[f]]
        self._scaled = tuple(start for start, _, _ in entries)
        self._added = tuple(w for level in self._starts["neighbors"] for row in level for w in row)
        # A centre of 0 stays 0.
        self._is_free = tuple(float(place % 25 != 12 or w > 0) for place, w in enumerate(self._added))
        if "neighbors" in self._moving:  # they are reflected at 0, so a large negative offset blinds too
            entries += [(w, -2 * w - OFFSETS["neighbors"][2], OFFSETS["neighbors"][2]) for w in self._added]
        self._bounds = tuple(tuple(entry[side] for entry in entries) for side in (1, 2))

    def _weights_of(self, term: Term) -> tuple[float, ...]:
        weights = getattr(self, term.option)
        return weights if isinstance(weights, tuple) else (weights,)

    def _weights(self, like: Tensor) -> Weights:
        """Return the options, moved by any learned offsets, with the type and device of `like`."""
        is_lasting = not (self._moving or torch.compiler.is_compiling() or is_capturing(like))
        key = like.dtype, like.device, getattr(like, "fake_mode", None)
        if is_lasting and key in self._frozen:
            return self._frozen[key]
        values = self._moved(like) if self._moving else {}
        fixed = {
            name: self._constant(start, like) for name, start in self._starts.items() if name not in values
        }
        weights = Weights(**values, **fixed)
        return self._frozen.setdefault(key, weights) if is_lasting else weights

    def _moved(self, like: Tensor) -> dict[str, Tensor]:
        scaled = [field for field in self._moving if field != "neighbors"]
        pieces = [self._constant((0.0,), like)] if "term_weights" in scaled else []
        for field in scaled:
            offsets = getattr(self, OFFSETS[field][0]).to(like.dtype)
            pieces.append(offsets.expand(len(self._starts[field])) if field == "chroma_weights" else offsets)
        if "neighbors" in self._moving:
            pieces.append(getattr(self, OFFSETS["neighbors"][0]).to(like.dtype).flatten())
        offsets = torch.cat(pieces)
        if self._guards_offsets:
            offsets = guarded(offsets, *self._constant(self._bounds, like).unbind())
        factors, added = offsets.split([len(self._scaled), offsets.shape[0] - len(self._scaled)])
        values = learned.positive(self._constant(self._scaled, like), factors)
        moved = dict(zip(scaled, values.split([len(self._starts[field]) for field in scaled]), strict=True))
        if "neighbors" in self._moving:
            neighbors = learned.non_negative(self._constant(self._added, like), added)
            moved["neighbors"] = (neighbors * self._constant(self._is_free, like)).view(-1, 5, 5)
        return moved

    def _learned_options(self, like: Tensor) -> dict[str, Any]:
        moved = self._moved(like) if self._moving else {}
        options: dict[str, Any] = {name: moved[name] for name in ("sigmas", "band_sigmas") if name in moved}
        if "level_weights" in moved:
            options["level_weights"] = moved["level_weights"] / moved["level_weights"].mean()
        if "neighbors" in moved:
            options["neighbor_weights"] = moved["neighbors"]
        if "chroma_weights" in moved:
            chroma = moved["chroma_weights"]
            options["chroma_weight"] = chroma if isinstance(self.chroma_weight, tuple) else chroma[0]
        options = {name: values.tolist() for name, values in options.items()}
        if "term_weights" in moved:
            offsets = torch.cat([like.new_zeros(1), getattr(self, OFFSETS["term_weights"][0]).to(like)])
            factors = learned.positive(torch.ones_like(offsets), offsets).split(self._sizes)
            for term, each in zip(self._rows, factors, strict=True):
                options[term.option] = (like.new_tensor(getattr(self, term.option)) * each.squeeze()).tolist()
        return options

    # A call.

    def score_images(self, prediction: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
        return self._weighted_sum(prediction, target, mask, self._form)

    def error_map(self, prediction: Tensor, target: Tensor) -> Tensor:
        analysis = Analysis(*self._as_compared(prediction, target, None), self._weights(target), self._form)
        return self._over_channels(weighted_map([term.function for term in self._rows], analysis), -3)

    def check_channels(self, image: Tensor) -> None:
        if self.color != "channels":
            super().check_channels(image)

    def _as_compared(self, y: Tensor, x: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor, Tensor | None]:
        return y, x, mask

    def _over_channels(self, values: Tensor, dim: int) -> Tensor:
        return values

    def _scores(self, y: Tensor, x: Tensor, mask: Tensor | None) -> Tensor:
        if type(self).score_images is not PyramidLoss.score_images or needs_gradient(x):
            return super()._scores(y, x, mask)
        return self._weighted_sum(y, x, mask, self._hiding_form)  # the kernels hide the masked pixels

    def _weighted_sum(self, y: Tensor, x: Tensor, mask: Tensor | None, form: Form) -> Tensor:
        images, weights = self._as_compared(y, x, mask), self._weights(x)
        if self._fused_rows == len(self._rows):
            return self._over_channels(kernel.weighted_sum(fused_terms, *images, weights, form), -1)
        return self._over_channels(self._weighted_parts(images, weights, form).sum(-1), -1)

    def _weighted_parts(self, images: Any, weights: Weights, form: Form) -> Tensor:
        """Return `(*, parts)`. Terms without a kernel run on the reference, beside those that have one."""
        (y, x, mask), values = images, []
        if self._fused_rows:
            fused = Weights(*weights[:4], weights.term_weights[: self._fused_parts], weights.band_sigmas)
            values.append(kernel.unweighted(fused_terms, y, x, mask, fused, form))
        if others := [term.function for term in self._rows[self._fused_rows :]]:
            values.append(unweighted(others, Analysis(y, x, mask, weights, form)))
        return (torch.cat(values, -1) if len(values) > 1 else values[0]) * weights.term_weights

    def _terms(self, y: Tensor, x: Tensor, mask: Tensor | None, reduction: str) -> dict[str, Tensor]:
        if type(self).score_images is not PyramidLoss.score_images:
            return super()._terms(y, x, mask, reduction)
        form = self._hiding_form
        if needs_gradient(x):
            (y, x), form = self._hidden(y, x, mask), self._form
        parts = self._weighted_parts(self._as_compared(y, x, mask), self._weights(x), form)
        parts = self._over_channels(parts, -2)
        if reduction != "none":
            parts = parts.reshape(-1, parts.shape[-1])
            parts = parts.mean(0) if reduction == "mean" else parts.sum(0)
        # Unlike those of `split`, these pieces may be changed in place.
        pieces = zip(self._rows, parts.unsafe_split_with_sizes(list(self._sizes), -1), strict=True)
        return {term.name: each.sum(-1) if each.shape[-1] > 1 else each.squeeze(-1) for term, each in pieces}
