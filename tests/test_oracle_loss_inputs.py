"""What check_loss takes, what it refuses, and that it leaves the loop as it was."""

import math
from types import SimpleNamespace

import pytest
from support import said

import pcs_oracle
import pcs_ref as pr

torch = pytest.importorskip("torch")
nn, F = torch.nn, torch.nn.functional
N = 1024


def forward(*, change=lambda name, it: it, seed=0, logits=None):
    """A right step. change(name, tensor) may replace an intermediate."""
    torch.manual_seed(seed)
    logits = nn.Parameter(torch.randn(8) / 2) if logits is None else logits
    points, demapper = nn.Parameter(torch.randn(8, 2)), nn.Linear(2, 8)
    p = change("p", logits.softmax(-1))
    sent = change("sent", torch.multinomial(p, N, replacement=True))
    power = change("power", p @ points.square().sum(1))
    x = change("x", change("scaled", points / power.sqrt())[sent])
    y = change("y", x + 0.05**0.5 * torch.randn_like(x))
    out = change("out", demapper(y) / 2)
    cost = change("cost", F.cross_entropy(out, sent, reduction="none"))
    loss = change("loss", ((p / p.detach())[sent] * cost).mean() + p @ p.log())
    given = {"indices": sent, "demapped": out, "x": x, "p": p}
    return SimpleNamespace(**locals(), parameters=[logits, points, *demapper.parameters()])


def check(it, **changes):
    arguments = {"loss": it.loss, "parameters": it.parameters} | it.given | changes
    return pcs_oracle.check_loss(**arguments)


def assert_passes(report):
    assert report.passed, report


def changing(**ways):
    return forward(change=lambda name, it: ways.get(name, lambda it: it)(it))


def test_the_loop_goes_on_as_if_it_had_not_been_called():
    def run(*, checked):
        retained = []

        def retain(name, it):
            if it.requires_grad:
                it.retain_grad()
                retained.append(it)
            return it

        it = forward(change=retain)
        if checked:
            assert_passes(check(it, y=it.y, channel=pr.AWGN(10)))
            assert all(tensor.grad is None for tensor in retained + it.parameters)
        it.loss.backward(retain_graph=True)
        if checked:
            assert_passes(check(it, use_grad=True))
        it.loss.backward()
        return [tensor.grad for tensor in retained + it.parameters] + [torch.rand(3)]

    assert all(map(torch.equal, run(checked=True), run(checked=False)))


def test_an_interrupt_leaves_no_trace_either():
    it, calls = forward(), []
    it.x.retain_grad()

    def interrupt(gradient):
        calls.append(gradient)
        if len(calls) == 2:  # in the pass that stops at the demapper's output
            raise KeyboardInterrupt

    it.points.register_hook(interrupt)
    with pytest.raises(KeyboardInterrupt):
        check(it)
    assert it.x.grad is None
    it.loss.backward()
    assert it.demapper.weight.grad.any()


def test_parameters_may_be_an_optimiser_a_module_or_any_iterable():
    it = forward()
    module = nn.ParameterList(it.parameters)
    for parameters in (torch.optim.Adam(it.parameters), module, module.parameters()):
        assert_passes(check(it, parameters=parameters))


def test_it_may_be_called_under_no_grad_or_autocast_and_on_a_loss_for_each_sample():
    it = forward()
    for context in (torch.no_grad(), torch.autocast("cpu")):
        with context:
            assert_passes(check(it))
    assert_passes(check(it, loss=(it.p / it.p.detach())[it.sent] * it.cost + it.p @ it.p.log()))


def test_samples_may_lie_in_several_axes_with_the_classes_among_them():
    it = forward()
    out, sent = it.out.reshape(4, -1, 8).transpose(1, 2), it.sent.reshape(4, -1)
    cost = F.cross_entropy(out, sent, reduction="none")
    loss = ((it.p / it.p.detach())[sent] * cost).mean() + it.p @ it.p.log()
    x = torch.view_as_complex(it.x).reshape(4, -1)  # a view that is not in the loss's graph
    assert_passes(check(it, loss=loss, demapped=out, indices=sent.numpy(), x=x))
    assert_passes(check(it, indices=F.one_hot(it.sent).to_sparse(), x=it.x.T))


def test_complex_parameters_will_do():
    torch.manual_seed(0)
    points, demapper = nn.Parameter(torch.randn(4, dtype=torch.cfloat)), nn.Linear(2, 4)
    sent = torch.randint(4, (N,))
    for power, mistakes in [(lambda it: it, []), (torch.detach, ["missing_normalization_term"])]:
        x = (points / power(points.abs().square().mean()).sqrt())[sent]
        out = demapper(torch.view_as_real(x + 0.3 * torch.randn_like(x)))
        loss = F.cross_entropy(out, sent)
        report = pcs_oracle.check_loss(loss, [points, demapper], indices=sent, demapped=out, x=x)
        assert report.mistakes == mistakes and not report.unjudged


def test_after_adding_the_noise_in_place_the_step_is_inconclusive():
    it = changing(x=lambda x: x.add_(0.2 * torch.randn_like(x)))
    report = check(it, y=it.x, channel=pr.AWGN(10))
    assert report.unjudged == ["transmitter"] and "in place" in said(report)


def test_the_noise_may_be_scaled_in_place_of_the_points():
    def in_the_noise(detach):
        seen = {}

        def change(name, it):
            seen[name] = it
            if name == "y":
                return seen["x"] + detach(seen["power"]).sqrt() * (it - seen["x"])
            return torch.ones(()) if name == "power" else it

        it = forward(change=change)
        return check(it, y=it.y, channel=pr.AWGN(10))

    assert_passes(in_the_noise(lambda it: it))
    assert not in_the_noise(torch.detach).passed


def test_equal_rows_of_separate_logits_stay_apart():
    torch.manual_seed(0)
    logits, demapper = nn.Parameter(torch.randn(8).repeat(2, 1) / 2), nn.Linear(1, 8)
    p, points = logits.softmax(1), torch.arange(-7.0, 8, 2)
    sent = torch.multinomial(p, N, replacement=True)
    x = (points / (p @ points**2).sqrt()[:, None]).gather(1, sent)
    out = demapper(x[..., None] + torch.tensor([[[0.1]], [[0.5]]]) * torch.randn(2, N, 1)) / 2
    cost = F.cross_entropy(out.transpose(1, 2), sent, reduction="none")
    loss = ((p / p.detach()).gather(1, sent) * cost).mean(1) + (p * p.log()).sum(1)
    assert_passes(
        pcs_oracle.check_loss(loss, [logits, demapper], indices=sent, demapped=out, x=x, p=p)
    )


def test_a_term_that_never_reaches_the_optimiser_is_missing():
    it = forward()
    loss = it.cost.mean() + it.p @ it.p.log()
    it.p.retain_grad()
    loss.backward(retain_graph=True)
    it.p.grad += torch.zeros(8).index_add(0, it.sent, it.cost.detach()) / it.sent.bincount()
    assert check(it, loss=loss, use_grad=True).mistakes == ["missing_sampling_term"]


@pytest.mark.parametrize("squash", [lambda it: it.softmax(1), torch.exp], ids=["softmax", "exp"])
@pytest.mark.parametrize("spread", [0.0, 0.5])
def test_the_information_density_may_be_taken_from_likelihoods(spread, squash):
    it = forward(logits=nn.Parameter(spread * torch.linspace(-1, 1, 8)))
    likelihoods = squash(it.out)
    density = (likelihoods[range(N), it.sent] / (likelihoods @ it.p)).log2()
    weighted = (it.p / it.p.detach())[it.sent] * density
    report = check(it, loss=3 - weighted.mean(), demapped=likelihoods)
    assert report.passed == (spread > 0) and not report.mistakes  # a uniform p hides the entropy
    report = check(it, loss=3 - density.mean(), demapped=likelihoods)
    assert report.mistakes == ["missing_sampling_term"]


def test_a_detached_scale_does_not_pass_at_a_launch_power_in_dbm():
    it = changing(power=lambda power: power.detach() / 10 ** ((2 - 30) / 10))
    assert check(it).unjudged == ["normalization_term"]


def test_one_hot_rows_that_carry_a_gradient_are_a_straight_through_draw():
    it = forward()
    hot = F.gumbel_softmax(it.logits.expand(N, 8), hard=True)
    out = it.demapper(hot @ it.points + torch.randn(N, 2))
    loss = F.cross_entropy(out, hot) + it.p @ it.p.log2()
    report = check(it, loss=loss, indices=hot, demapped=out, x=None)
    assert report.mistakes == ["mixed_units", "straight_through"]


def gumbel_step(draw, detach=lambda it: it, rows=1):
    """Fixed points, whose power comes from a softmax of its own with a row for each sample."""
    torch.manual_seed(0)
    logits, demapper = nn.Parameter(torch.randn(rows, 8) / 2), nn.Linear(1, 8)
    p, points, each = logits.softmax(1), torch.arange(-7.0, 8, 2), logits.expand(N, 8)
    hot = draw(each)
    x = hot @ points / (detach(each.softmax(1)) @ points**2).sqrt()
    out, sent = demapper((x + 0.2 * torch.randn(N))[:, None]), hot.argmax(1)
    loss = F.cross_entropy(out, sent) + (p * p.log()).sum(1).mean()
    return pcs_oracle.check_loss(loss, [logits, demapper], indices=sent, demapped=out, x=x, p=p)


def hardened(soft):
    return F.one_hot(soft.argmax(1), 8) + soft - soft.detach()


@pytest.mark.parametrize(
    "draw",
    [
        lambda it: F.gumbel_softmax(it, 10, hard=True),
        lambda it: hardened(torch.distributions.RelaxedOneHotCategorical(2.0, logits=it).rsample()),
    ],
    ids=["softmax", "exp"],
)
def test_a_straight_through_draw_shows_in_x(draw):
    for detach in (lambda it: it, torch.detach):
        assert gumbel_step(draw, detach).mistakes == ["straight_through"]


def test_a_draw_in_the_graph_does_not_pass_where_no_two_samples_are_alike():
    assert not gumbel_step(F.gumbel_softmax).passed
    report = gumbel_step(lambda it: F.gumbel_softmax(it, hard=True), rows=N)
    assert report.mistakes == ["missing_sampling_term"]


def test_points_that_a_network_makes_from_p_are_no_draw_in_the_graph():
    seen = {}

    def change(name, it):
        seen[name] = it
        if name == "scaled":
            moved = it + seen["p"][:, None]
            return moved / (seen["p"] @ moved.square().sum(1)).sqrt()
        return it

    assert not check(forward(change=change)).mistakes


def test_a_softmax_that_only_makes_p_is_no_draw():
    logits = nn.Parameter(torch.linspace(-1, 1, 8))
    mirrored = logits.expand(N, 8).softmax(1)
    p = (mirrored + mirrored.flip(1)).mean(0) / 2
    it = changing(p=lambda _: p)
    assert_passes(check(it, parameters=[logits, *it.parameters[1:]]))


def test_the_power_is_judged_where_each_symbol_is_sent_once():
    def judged(power, noise=0.0):
        torch.manual_seed(0)
        logits, points = nn.Parameter(torch.randn(4, 8) / 2), nn.Parameter(torch.randn(8, 2))
        p, sent = logits.softmax(1), torch.arange(8).expand(4, 8)
        x = points / power(p, points.square().sum(1)).sqrt().view(-1, 1, 1).expand(4, 1, 1)
        x = x + noise * torch.randn_like(x)
        demapper = nn.Linear(2, 8)
        out = demapper(x + 0.3 * torch.randn_like(x)) / 2
        loss = p * (F.cross_entropy(out.transpose(1, 2), sent, reduction="none") + p.log())
        return pcs_oracle.check_loss(
            loss, [logits, points, demapper], indices=sent, demapped=out, x=x, p=p
        )

    assert_passes(judged(torch.matmul))
    assert judged(lambda p, energy: p.detach() @ energy).mistakes == ["missing_normalization_term"]
    assert judged(torch.matmul, noise=0.5).unjudged == ["transmitter"]


@pytest.mark.parametrize("of_bits", [False, True])
def test_one_hot_rows_and_bits_may_lie_in_the_channels_of_a_convolution(of_bits):
    torch.manual_seed(0)
    sent = torch.randint(8, (16, 48))
    rows = (sent[..., None] >> torch.tensor([2, 1, 0])) % 2 if of_bits else F.one_hot(sent)
    rows = rows.transpose(1, 2).float()
    mapper, demapper = nn.Conv1d(rows.shape[1], 2, 1), nn.Conv1d(2, rows.shape[1], 1)
    x = mapper(rows) / mapper(rows).square().mean().sqrt()
    out = demapper(x + 0.3 * torch.randn_like(x)) / 2
    loss = (F.binary_cross_entropy_with_logits if of_bits else F.cross_entropy)(out, rows)
    given = {"indices": rows, "demapped": out, "x": x}
    assert_passes(pcs_oracle.check_loss(loss, [mapper, demapper], **given))
    assert_passes(pcs_oracle.check_loss(loss, [mapper, demapper], labels=range(8), **given))


def test_a_stream_of_bits_takes_labels():
    torch.manual_seed(0)
    bits, points = torch.randint(2, (4, 600)).float(), nn.Parameter(torch.randn(8, 2))
    x = F.normalize(points)[(bits.view(4, -1, 3) @ torch.tensor([4.0, 2, 1])).long()]
    demapper = nn.Linear(2, 3)
    out = demapper(x + 0.3 * torch.randn_like(x)).flatten(1)
    arguments = F.binary_cross_entropy_with_logits(out, bits), [points, demapper]
    given = {"indices": bits, "demapped": out, "x": x}
    assert_passes(pcs_oracle.check_loss(*arguments, labels=range(8), **given))
    with pytest.raises(ValueError, match="if these are bits, pass labels"):
        pcs_oracle.check_loss(*arguments, **given | {"indices": bits.flatten()})


def test_one_logit_outside_0_and_1_settles_that_they_are_logits():
    torch.manual_seed(0)
    sent, out = torch.arange(4 * N) % 4, 0.4 + 0.2 * torch.rand(4 * N, 2)
    out[4] = 1.1  # right, and so with a small gradient
    bits = torch.tensor([[0.0, 0], [0, 1], [1, 0], [1, 1]])
    layer = nn.Parameter(torch.eye(2))
    out = out @ layer
    loss = F.binary_cross_entropy_with_logits(out, 1 - bits[sent])
    report = pcs_oracle.check_loss(loss, layer, indices=sent, demapped=out, labels=bits)
    assert report.passed


def test_points_that_tie_for_the_peak_may_share_its_gradient():
    it = forward()
    with torch.no_grad():
        it.points.copy_(torch.view_as_real(torch.tensor(pr.qam(16).points[:8])))
    x = (it.points / it.points.norm(dim=1).max())[it.sent]
    out = it.demapper(x + torch.randn_like(x))
    cost = F.cross_entropy(out, it.sent, reduction="none")
    loss = ((it.p / it.p.detach())[it.sent] * cost).mean() + it.p @ it.p.log()
    report = check(it, loss=loss, demapped=out, x=x, constraint="peak")
    assert_passes(report)


def freed(it):
    it.loss.backward()
    return {}


def stepped(it):
    it.loss.backward(retain_graph=True)
    torch.optim.SGD(it.parameters).step()
    return {}


@pytest.mark.parametrize(
    ("change", "text"),
    [
        (freed, r"graph of loss.*before backward\(\)"),
        (stepped, r"graph of loss.*optimizer.step"),
        (lambda it: {"loss": it.loss.detach()}, "loss has no graph.*no_grad"),
        (lambda it: {"loss": it.loss.item()}, "loss is a float"),
        (lambda it: {"loss": it.loss * math.nan}, "loss holds nan"),
        (lambda it: {"loss": it.loss + (0 * it.p[0]).sqrt()}, "gradient of loss holds NaN"),
        (lambda it: {"demapped": it.out.clone()}, "does not come from demapped"),
        (lambda it: {"demapped": it.out.detach()}, "does not come from demapped"),
        (lambda it: {"demapped": it.out.view(4, -1, 8)}, "does not come from demapped"),
        (lambda it: {"demapped": it.out * math.nan}, "demapped holds nan"),
        (lambda it: {"demapped": None}, "demapped is missing"),
        (lambda it: {"demapped": it.out[:, :3]}, "demapped has 3 numbers.*pass labels"),
        (lambda it: {"demapped": it.out[:, :5], "labels": range(8)}, "each of the 3 bits"),
        (lambda it: {"parameters": nn.Linear(1, 1)}, "uses none of parameters"),
        (lambda it: {"parameters": []}, "uses none of parameters"),
        (lambda it: {"parameters": None}, "parameters holds None"),
        (lambda it: {"indices": it.sent[1:]}, "demapped has shape.*1023 samples"),
        (lambda it: {"indices": it.sent + 1}, "indices holds 8"),
        (lambda it: {"indices": it.out.softmax(1)}, "indices must hold.*argmax"),
        (lambda it: {"x": it.x[1:]}, "x has shape"),
        (lambda it: {"x": it.x * math.nan}, "x holds nan"),
        (lambda it: {"p": it.logits}, "not logits"),
        (lambda it: {"p": 2 * it.p}, "p sums to 2"),
        (lambda it: {"p": it.p[1:]}, "demapped has 8 numbers.*7 symbols"),
        (lambda it: {"p": torch.rand(3, 8).softmax(1)}, "p has 3 rows"),
        (lambda it: {"labels": range(7)}, "labels has shape"),
        (lambda it: {"y": it.y[:, 0], "channel": pr.AWGN(10)}, "y has 1 real"),
        (lambda it: {"channel": "awgn"}, "channel is 'awgn'"),
        (lambda it: {"constraint": "mean"}, "constraint is 'mean'"),
        (lambda it: {"use_grad": True}, "no parameter has a .grad"),
    ],
    ids=range(30),
)
def test_bad_input_names_the_argument_and_the_cure(change, text):
    it = forward()
    changes = change(it)
    with pytest.raises(ValueError, match=text):
        check(it, **changes)


@pytest.mark.slow
def test_the_output_of_a_step_that_was_compiled_as_a_whole_is_refused():
    demapper, sent = nn.Linear(1, 2), torch.arange(N) % 2

    @torch.compile(backend="aot_eager")
    def whole(y):
        out = demapper(y)
        return F.cross_entropy(out, sent), out

    loss, out = whole(torch.randn(N, 1))
    with pytest.raises(ValueError, match=r"torch\.compile"):
        pcs_oracle.check_loss(loss, demapper, indices=sent, demapped=out)


def test_a_policy_gradient_is_refused_by_that_name():
    it = forward()
    noisy = (it.x + 0.1 * torch.randn_like(it.x)).detach()
    loss = (it.cost.detach() * -(noisy - it.x).square().sum(1)).mean()
    with pytest.raises(ValueError, match="policy gradient"):
        check(it, loss=loss)


def block_code(width, *, shape=None, other_rows=False):
    torch.manual_seed(0)
    bits = torch.randint(2, (500, width)).float()
    mapper, demapper = nn.Linear(width, 120), nn.Linear(120, width)
    x = mapper(bits.roll(1, 0) if other_rows else bits)
    x = (x - x.mean()) / x.std()
    y = x + 0.5 * torch.randn_like(x)
    out = demapper(y).sigmoid().reshape(shape or bits.shape)
    bits = bits.reshape(out.shape)
    loss = F.binary_cross_entropy(out, bits)
    given = {"indices": bits, "demapped": out, "x": x, "y": y, "channel": pr.AWGN(6.02)}
    return pcs_oracle.check_loss(loss, [mapper, demapper], **given)


def test_words_of_bits_may_have_any_width():
    assert_passes(block_code(80))
    assert_passes(block_code(80, shape=(500, 8, 10)))
    assert block_code(80, other_rows=True).unjudged == ["transmitter"]


def test_x_may_be_a_slice_that_was_made_for_the_call():
    it = forward()
    out, sent = it.out[9:-9], it.sent[9:-9]
    cost = F.cross_entropy(out, sent, reduction="none")
    loss = ((it.p / it.p.detach())[sent] * cost).mean() + it.p @ it.p.log()
    assert_passes(check(it, loss=loss, demapped=out, indices=sent, x=it.x[9:-9]))


def test_a_function_of_the_user_may_have_the_name_of_one_of_pytorch():
    class Exp(torch.autograd.Function):
        forward = staticmethod(lambda context, it: it.clone())
        backward = staticmethod(lambda context, gradient: gradient)

    assert_passes(check(changing(scaled=Exp.apply)))


def test_a_checkpointed_block_will_do():
    from torch.utils.checkpoint import checkpoint

    assert_passes(check(changing(y=lambda y: checkpoint(torch.tanh, y, use_reentrant=False))))


@pytest.mark.parametrize("scale", [2.0, 0.3], ids=["accumulated", "clipped"])
@pytest.mark.parametrize("count", [1, 4], ids=["p alone", "all"])
def test_a_grad_that_holds_more_than_the_step_is_not_blamed_on_a_penalty(scale, count):
    it = forward()
    it.loss.backward(retain_graph=True)
    for parameter in it.parameters:
        parameter.grad *= scale
    report = check(it, parameters=it.parameters[:count], use_grad=True)
    assert not report.passed and not report.mistakes
    assert "clipping" in said(report) and "penalty" not in said(report)


def test_a_graph_through_the_sink_of_distributed_data_parallel_is_refused(tmp_path):
    distributed = torch.distributed
    store = distributed.FileStore(str(tmp_path / "store"), 1)
    distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    try:
        model = nn.parallel.DistributedDataParallel(nn.Linear(1, 2), static_graph=True)
        sent = torch.arange(N) % 2

        def judged(module):
            out = module(sent[:, None] + torch.randn(N, 1)) / 4
            loss = F.cross_entropy(out, sent)
            return pcs_oracle.check_loss(loss, module, indices=sent, demapped=out)

        with pytest.raises(ValueError, match=r"model\.module"):
            judged(model)
        assert_passes(judged(model.module))
    finally:
        distributed.destroy_process_group()


@pytest.mark.slow
def test_the_channel_is_not_called_cut_where_one_compiled_block_makes_x_and_demapped():
    torch.manual_seed(0)
    points, demapper, sent = nn.Parameter(torch.randn(4, 2)), nn.Linear(2, 4), torch.arange(N) % 4

    @torch.compile(backend="aot_eager")
    def model(noise):
        x = F.normalize(points)[sent]
        return x, demapper(x + noise)

    x, out = model(torch.randn(N, 2))
    loss = F.cross_entropy(out, sent)
    report = pcs_oracle.check_loss(loss, [points, demapper], indices=sent, demapped=out, x=x)
    assert not report.mistakes and "torch.compile" in said(report) and "cut" not in said(report)
