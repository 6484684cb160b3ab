"""Ctrl-C must leave torch's global modes as they were, so that a notebook can go on."""

import gc
import itertools
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.autograd import forward_ad

import torch_perceptual as tp
from tests.images import random_pair

PAIR = random_pair(3, 4, 4)


def with_space(space):
    return tp.AdaptiveDistortion(invariances=[], space=space, patch_size=3)


def modes():
    return (
        torch.is_grad_enabled(),
        torch._C._is_fwd_grad_enabled(),
        torch._C._is_torch_function_enabled(),
        torch._C._are_functorch_transforms_active(),
        forward_ad._current_level,
        signal.getsignal(signal.SIGINT),
    )


def call_with_hook(metric, hook, moment):
    """Run `hook` at one of the moments where Python handles signals. Returns whether the call had as many."""
    moments = itertools.count()

    def profile(frame, event, _):
        # Closing a generator is reported as a call too, but Python handles no signal there.
        is_moment = event == "c_return" or (event == "call" and frame.f_code.co_name != "<genexpr>")
        if is_moment and next(moments) == moment:
            hook()

    gc.disable()  # Python itself drops an interrupt that lands in the finalizer of another test's garbage
    sys.setprofile(profile)
    try:
        metric(*PAIR)
    finally:
        sys.setprofile(None)
        gc.enable()
    return next(moments) > moment


def test_an_interrupt_at_any_moment_of_a_first_call_changes_no_mode(press_ctrl_c):
    expected, before = with_space(torch.asinh)(*PAIR), modes()
    for moment in itertools.count():
        try:
            was_lost = call_with_hook(with_space(torch.asinh), press_ctrl_c, moment)
        except KeyboardInterrupt:
            assert modes() == before, moment
        else:
            break
    assert moment > 100 and not was_lost
    assert with_space(torch.asinh)(*PAIR) == expected


def test_a_second_interrupt_stops_a_function_that_hangs(press_ctrl_c):
    survived, before = [], modes()

    def space(image):
        for press in range(3):
            press_ctrl_c()
            survived.append(press)

    with pytest.raises(KeyboardInterrupt):
        with_space(space)(*PAIR)
    assert survived == [0] and modes() == before


def test_a_programs_own_handler_is_left_alone(press_ctrl_c):
    events = []

    def space(image):
        press_ctrl_c()
        events.append("went on")
        return image

    signal.signal(signal.SIGINT, handler := lambda *_: events.append("handled"))
    with_space(space)(*PAIR)
    assert events == ["handled", "went on"] and signal.getsignal(signal.SIGINT) is handler


@pytest.mark.usefixtures("press_ctrl_c")
def test_another_thread_may_call():
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(with_space(torch.asinh), *PAIR).result() == with_space(torch.asinh)(*PAIR)
