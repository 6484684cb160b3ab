"""Numba's compiler without the steps that the kernels do not need. No public option leaves them out."""

import copy
from functools import cache
from typing import Any

from numba.core import codegen, compiler, lowering, typed_passes, untyped_passes
from numba.core.compiler_machinery import register_pass

# They look for closures and array expressions, and the kernels have neither.
_NEEDLESS = untyped_passes.InlineClosureLikes, typed_passes.NopythonRewrites


@cache
def _remembering(typing: Any) -> Any:
    """Return a copy of the typing context that types each kind of call once, and not at each occurrence."""
    own, known = (
        copy.copy(typing),
        cache(lambda f, args, kws: typing.resolve_function_type(f, args, dict(kws))),
    )
    own.resolve_function_type = lambda f, args, kws: known(f, tuple(args), tuple(dict(kws).items()))
    return own


class _Lower(lowering.Lower):
    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        """Use the operator that type inference found. Numba would search for it up to four times more."""
        signature = self.fndesc.calltypes[expr]
        operands = [
            self.context.cast(self.builder, self.loadvar(each.name), self.typeof(each.name), kind)
            for each, kind in zip((expr.lhs, expr.rhs), signature.args, strict=True)
        ]
        emit = self.context.get_function(self.context.typing_context.resolve_value_type(op), signature)
        return self.context.cast(self.builder, emit(self.builder, operands), signature.return_type, resty)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name, lowering_class = "torch_perceptual_lowering", _Lower


class _KernelCode(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """The passes over the whole kernel include those that Numba would run on each function first."""
        module.data_layout = self._final_module.data_layout


class _InnerCode(_KernelCode):
    """The code of an inner function, which runs only as a part of the kernels that call it.

    Numba would vectorize it and build machine code, and do both again in each function that calls it. That
    triples the time of the first call.
    """

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()  # what the callers link
        for module, linkage in (
            (self._shared_module, "linkonce_odr"),
            (self._final_module, "available_externally"),
        ):
            for function in module.functions:
                if not function.is_declaration:
                    function.linkage = linkage


class Compiler(compiler.Compiler):
    def __init__(
        self, typing: Any, target: Any, _: Any, args: Any, returned: Any, flags: Any, *rest: Any
    ) -> None:
        code = (_InnerCode if flags.no_cpython_wrapper else _KernelCode)(target.codegen(), "kernel")
        code.enable_object_caching()
        super().__init__(_remembering(typing), target, code, args, returned, flags, *rest)

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes[:] = [
            (_Lowering if step is typed_passes.NativeLowering else step, purpose)
            for step, purpose in pipeline.passes
            if step not in _NEEDLESS
        ]
        pipeline.finalize()
        return [pipeline]
