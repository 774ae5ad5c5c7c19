"""Every policy written the slow and obvious way, one node at a time, in exact fractions."""

from dataclasses import dataclass
from fractions import Fraction


@dataclass(eq=False)
class Packet:
    number: int
    time: Fraction
    kind: int
    size: Fraction
    born: Fraction
    unsent: Fraction = Fraction(0)


def by_rank(ranks):
    return lambda: lambda waiting, period, now: min(waiting, key=lambda packet: ranks[packet.kind])


def least(key):
    """Of each class's oldest packet, the one with the least `key(packet, now)`."""

    def pick(waiting, period, now):
        heads = {packet.kind: packet for packet in reversed(waiting)}
        return min(heads.values(), key=lambda packet: (key(packet, now), packet.kind))

    return lambda: pick


def earliest_deadline(deadlines):
    return least(lambda packet, now: packet.born + deadlines[packet.kind])


def accumulating(tiers, rates):
    def key(packet, now):
        rate = Fraction(rates[packet.kind])
        return tiers[packet.kind], -rate * (now - packet.time), -rate

    return least(key)


def max_weight():
    def pick(waiting, period, now):
        kinds = [packet.kind for packet in waiting]
        return waiting[kinds.index(max(sorted(kinds), key=kinds.count))]

    return lambda: pick


def rounds(quanta, cost):
    def visits(waiting):
        credit = [0] * len(quanta)
        while True:
            for kind, quantum in enumerate(quanta):
                credit[kind] += quantum
                while head := next((packet for packet in waiting if packet.kind == kind), None):
                    if cost(head) > credit[kind]:
                        break
                    credit[kind] -= cost(head)
                    yield head
                else:
                    credit[kind] = 0

    def start():
        running = []

        def pick(waiting, period, now):
            running[:] = running or [visits(waiting)]
            return next(running[0])

        return pick

    return start


def fluid_finishes(packets, weights, rate):
    """When a fluid server would finish each packet, if no more came. It knows no virtual time."""
    left, finish, now = {}, {}, packets[0].time
    coming = list(packets)
    while coming or left:
        while coming and coming[0].time <= now:
            packet = coming.pop(0)
            left[packet] = packet.size
        heads = {packet.kind: packet for packet in reversed(left)}.values()
        total = sum(weights[head.kind] for head in heads)
        speeds = {head: rate * weights[head.kind] / total for head in heads}
        steps = [left[head] / speed for head, speed in speeds.items()]
        step = min(steps + [packet.time - now for packet in coming[:1]])
        now += step
        for head, speed in speeds.items():
            left[head] -= speed * step
            if not left[head]:
                finish[head] = now
                del left[head]
    return finish


def fair_queueing(weights, rate):
    def pick(waiting, period, now):
        finish = fluid_finishes(period, weights, rate)
        return min(waiting, key=lambda packet: (finish[packet], packet.kind))

    return lambda: pick


def serve(packets, rate, start_period, preemptive=False):
    """The packets as they leave one node. `start_period()` gives a busy period's way to pick."""
    coming, waiting, left = list(packets), [], []
    while coming:
        now, pick, period = coming[0].time, start_period(), []
        while True:
            # A packet that comes just as the last one leaves belongs to the next busy period.
            while coming and (
                coming[0].time < now or (coming[0].time == now and (waiting or not period))
            ):
                packet = coming.pop(0)
                packet.unsent = packet.size
                waiting.append(packet)
                period.append(packet)
            if not waiting:
                break
            packet = pick(waiting, period, now)
            step = packet.unsent / rate
            if preemptive and coming:
                step = min(step, coming[0].time - now)
            now, packet.unsent = now + step, packet.unsent - step * rate
            if not packet.unsent:
                waiting.remove(packet)
                left.append(Packet(packet.number, now, packet.kind, packet.size, packet.born))
    return left


def fragments_of(size, header, mtu):
    """The bytes of each fragment, cut off one by one."""
    fragments = []
    while mtu is not None and size + header > mtu:
        fragments.append(Fraction(mtu))
        size -= Fraction(mtu) - Fraction(header)
    return [*fragments, size + Fraction(header)]


def departures(
    trace, link_rates, server_rate, policy_at, preemptive=False, header=0, mtu=None, delays=None
):
    """When each packet leaves the server. `policy_at(rate)` gives a node's `start_period`.

    On a link each fragment is a packet of its own. The last one stands for the whole at the server.
    """
    entering = [[] for _ in range(len(link_rates) + 1)]
    whole = []
    for number, (time, kind, entry, size) in enumerate(zip(*trace, strict=True)):
        born = Fraction(time)
        sizes = fragments_of(Fraction(size), Fraction(header), mtu)
        whole.append(sum(sizes))
        for part in sizes if entry < len(link_rates) else whole[-1:]:
            entering[entry].append(Packet(number, born, int(kind), part, born))
    merged = []
    for link, rate in enumerate(map(Fraction, link_rates)):
        sent = serve(entering[link], rate, policy_at(rate))
        for last in {fragment.number: fragment for fragment in sent}.values():
            last.time += 0 if delays is None else Fraction(delays[link])
            last.size = whole[last.number]
            merged.append(last)
    merged = sorted(merged + entering[-1], key=lambda packet: packet.time)
    rate = Fraction(server_rate)
    left = serve(merged, rate, policy_at(rate), preemptive)
    return [float(packet.time) for packet in sorted(left, key=lambda packet: packet.number)]
