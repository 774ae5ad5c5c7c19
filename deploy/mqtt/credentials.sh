#!/bin/sh
# credentials.sh FOLDER HOST[/NETWORK] NODE...
#
# Makes what a broker at HOST and these nodes need to trust each other. The credentials serve in
# that network alone. What exists is kept, so run it again to add a node or a network.
#
#     FOLDER/broker/                   the folder to start Mosquitto in: mosquitto -c mosquitto.conf
#     FOLDER/nodes/NODE/               that node's ca.pem, username and password
#     FOLDER/networks/NETWORK/NODE/    the same, in a network that has a name
set -eu
[ $# -ge 3 ] || { echo "usage: $0 FOLDER HOST[/NETWORK] NODE..." >&2; exit 2; }
here=$(dirname "$0")
folder=$1
host=${2%%/*}
network=${2#"$host"}
network=${network#/}
network=${network%/}
network=${network:-default}
shift 2
broker=$folder/broker

# A name as the nodes write it in a topic, and as their user.
level() {
    printf '%s\n' "$1" | sed 's/%/%25/g; s,/,%2F,g; s/+/%2B/g; s/#/%23/g; s/:/%3A/g'
}

# A name as that of a folder, which is neither hidden nor somewhere else.
folder_name() {
    printf '%s\n' "$1" | sed 's,/,%2F,g; s/^\./%2E/'
}

# Text as the replacement of sed's s|||.
literally() {
    printf '%s\n' "$1" | sed 's/[\\&|]/\\&/g'
}

# The patterns of the file `acl`, as the rights of one user: rights USER NODE
rights() {
    printf '\nuser %s\n' "$1"
    sed -n "/^pattern /{
        s|^pattern|topic|
        s|%u|$(literally "$(level "$2")")|
        s|m2msched/default/|m2msched/$(literally "$(level "$network")")/|
        p
    }" "$here/acl"
}

umask 077
mkdir -p "$broker"
[ -e "$broker/mosquitto.conf" ] || cp "$here/mosquitto.conf" "$broker"
[ -e "$broker/acl" ] || echo "# Each user may be one node of one network." > "$broker/acl"
if grep -q '^pattern .* m2msched/+/' "$broker/acl"; then
    echo "$broker/acl lets each user into every network. To keep them apart, remove its" \
        "\`pattern\` lines, and run this again with the nodes of each network." >&2
fi

# The certificate signs itself, so it is also the one authority that the nodes trust.
if [ ! -e "$broker/broker.pem" ]; then
    case $host in
        *:*) kind=IP ;;
        *[!0-9.]*) kind=DNS ;;
        *) kind=IP ;;
    esac
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 3650 \
        -subj "/CN=m2msched broker" -addext "subjectAltName=$kind:$host" \
        -keyout "$broker/broker.key" -out "$broker/broker.pem"
fi

for node; do
    # Every network has a "server", so a user's name must tell which.
    if [ "$network" = default ]; then
        own=$folder/nodes/$(folder_name "$node")
        user=$(level "$node")
    else
        own=$folder/networks/$(folder_name "$network")/$(folder_name "$node")
        user=$(level "$network")/$(level "$node")
    fi
    mkdir -p "$own"
    cp "$broker/broker.pem" "$own/ca.pem"
    printf '%s\n' "$user" > "$own/username"
    [ -s "$own/password" ] || openssl rand -hex 24 > "$own/password"
    grep -qxF "user $user" "$broker/acl" || rights "$user" "$node" >> "$broker/acl"
done

# Hashed in a file, as mosquitto_passwd -b would show each password on its command line.
for own in "$folder"/nodes/* "$folder"/networks/*/*; do
    [ -s "$own/password" ] || continue
    user=$(cat "$own/username" 2>/dev/null || basename "$own")
    printf '%s:%s\n' "$user" "$(cat "$own/password")"
done > "$broker/passwords.new"
mosquitto_passwd -U "$broker/passwords.new"
mv "$broker/passwords.new" "$broker/passwords"
