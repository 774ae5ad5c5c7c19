#!/bin/sh
# Written by m2msched export, in format 1.
#
@summary
#
#     sh THIS_FILE         puts the plan in force, in place of any earlier one
#     sh THIS_FILE undo    gives the device its default queue back

set -eu
PATH="$PATH:/usr/sbin:/sbin"

device=@device
rate=@{bits}bit
overhead=@overhead  # The bytes that the link adds to each IP packet.
mtu=@mtu  # The longest IP packet that the plan allows for, if it has a limit.

shaper=4d32  # These handles tell our queues from anyone else's.
bands=4d33

fail() {
    printf '%s\n' "$1" >&2
    exit 1
}

remove_ours() {
    case $(tc qdisc show dev "$device" root) in
        "qdisc htb $shaper: "*) tc qdisc del dev "$device" root ;;
    esac
}

# Add the band $1, where 1 is served first, for the DSCPs that follow.
band() {
    class="$bands:$1"
    tc class add dev "$device" parent "$bands:" classid "$class" \
        htb rate 100gbit burst 100m cburst 100m prio $(($1 - 1)) quantum 60000
    tc qdisc add dev "$device" parent "$class" @queue
    shift
    for dscp; do
        tos=$(printf '0x%02x' $((dscp * 4)))
        tc filter add dev "$device" parent "$bands:" protocol ip prio 1 \
            u32 match ip dsfield "$tos" 0xfc flowid "$class"
        tc filter add dev "$device" parent "$bands:" protocol ipv6 prio 3 \
            u32 match ip6 priority "$tos" 0xfc flowid "$class"
    done
}

case $* in
    "" | undo | --undo) ;;
    *) fail "Give no argument to put the plan in force, or undo to remove it." ;;
esac
link=$(ip -o link show dev "$device")
root=$(tc qdisc show dev "$device" root)
if [ $# -gt 0 ]; then
    remove_ours
    exit 0
fi

# A queue that someone else has set up could not be put back.
case $root in
    "" | "qdisc htb $shaper: "* | "qdisc "*" 0: root"*) ;;
    *) fail "$device has a queue of its own. Remove it first: tc qdisc del dev $device root" ;;
esac

longest=${link#* mtu }
longest=${longest%% *}
if [ -n "$mtu" ] && [ "$longest" -gt "$mtu" ]; then
    printf '%s\n' "warning: the plan needs packets of at most $mtu B, but $device takes $longest." \
        "Urgent packets will wait longer, until: ip link set dev $device mtu $mtu" >&2
fi

# The kernel counts Ethernet's header, which the plan does not.
case $link in
    *" link/ether "* | *" link/loopback "*) overhead=$((overhead - 14)) ;;
esac
sizes=
if [ "$overhead" -ne 0 ]; then
    sizes="stab overhead $overhead"
fi

remove_ours
trap remove_ours EXIT  # Half a plan is worse than none.

tc qdisc add dev "$device" root handle "$shaper:" $sizes htb default 1
tc class add dev "$device" parent "$shaper:" classid "$shaper:1" \
    htb rate "$rate" burst @burst cburst @burst quantum 60000
tc qdisc add dev "$device" parent "$shaper:1" handle "$bands:" htb default @last

@bands

# A backlog must not cut the gateway off from its neighbours: ARP and IPv6's own form of it go first.
tc filter add dev "$device" parent "$bands:" protocol arp prio 4 \
    u32 match u32 0 0 flowid "$bands:1"
for type in 135 136; do
    tc filter add dev "$device" parent "$bands:" protocol ipv6 prio 2 \
        u32 match ip6 protocol 58 0xff match u8 "$type" 0xff at 40 flowid "$bands:1"
done

trap - EXIT
