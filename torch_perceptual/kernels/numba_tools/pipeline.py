"""Numba's compiler without the steps that the kernels do not need. No public option leaves them out."""

import copy
from functools import cache
from typing import Any

from numba.core import codegen, compiler, lowering, typed_passes, types, untyped_passes
from numba.core.compiler_machinery import register_pass

# They look for closures and array expressions, and the kernels have neither.
_NEEDLESS = untyped_passes.InlineClosureLikes, typed_passes.NopythonRewrites


@cache
def _remembering(typing: Any) -> Any:
    """Return a copy of the typing context that types each kind of call once, and not at each occurrence."""
    own, known = (
        copy.copy(typing),
        cache(lambda function, args: typing.resolve_function_type(function, args, {})),
    )

    def resolve(function: Any, args: Any, keywords: Any) -> Any:
        if keywords or not all(isinstance(each, types.Type) for each in args):  # such as a constant slice
            return typing.resolve_function_type(function, args, keywords)
        return known(function, tuple(args))

    own.resolve_function_type = resolve
    return own


@cache
def _signature(typing: Any, operator: Any, kinds: tuple[Any, ...]) -> Any:
    return operator.get_call_type(typing, kinds, {})


class _Lower(lowering.Lower):
    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        """Look each kind of operation up once. Numba would search up to four times at each occurrence."""
        signature, typing = self.fndesc.calltypes[expr], self.context.typing_context
        operands = [
            self.context.cast(self.builder, self.loadvar(each.name), self.typeof(each.name), kind)
            for each, kind in zip((expr.lhs, expr.rhs), signature.args, strict=True)
        ]
        operator = typing.resolve_value_type(op)
        emit = self.context.get_function(operator, _signature(typing, operator, signature.args))
        return self.context.cast(self.builder, emit(self.builder, operands), signature.return_type, resty)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name, lowering_class = "torch_perceptual_lowering", _Lower


class _KernelCode(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Numba would set up passes for each function, also the declared ones. The module's suffice."""
        module.data_layout = self._final_module.data_layout


class _InnerCode(codegen.JITCodeLibrary):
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
