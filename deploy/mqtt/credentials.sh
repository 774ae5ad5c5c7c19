#!/bin/sh
# credentials.sh FOLDER HOST NODE...
#
# Makes what a broker at HOST and these nodes need to trust each other. What exists is kept, so
# run it again to add a node.
#
#     FOLDER/broker/        the folder to start Mosquitto in: mosquitto -c mosquitto.conf
#     FOLDER/nodes/NODE/    that node's ca.pem and password
set -eu
[ $# -ge 3 ] || { echo "usage: $0 FOLDER HOST NODE..." >&2; exit 2; }
here=$(dirname "$0") folder=$1 host=$2
shift 2
broker=$folder/broker
umask 077
mkdir -p "$broker"

for file in mosquitto.conf acl; do
    [ -e "$broker/$file" ] || cp "$here/$file" "$broker"
done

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
    own=$folder/nodes/$node
    mkdir -p "$own"
    cp "$broker/broker.pem" "$own/ca.pem"
    [ -s "$own/password" ] || openssl rand -hex 24 > "$own/password"
done

# Hashed in a file, as mosquitto_passwd -b would show each password on its command line.
for own in "$folder"/nodes/*; do
    printf '%s:%s\n' "$(basename "$own")" "$(cat "$own/password")"
done > "$broker/passwords.new"
mosquitto_passwd -U "$broker/passwords.new"
mv "$broker/passwords.new" "$broker/passwords"
