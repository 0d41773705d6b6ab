#!/usr/bin/env bash
# Runs a command on make-believe nodes, with one rank each, under MPICH's mpirun.
#
#   scripts/cluster/on_nodes.sh NODES COMMAND ...
#
# Each node has its own network, host name, IPC and /dev/shm, so ranks talk over TCP alone. They
# share the file system, as on a cluster. Needs root and iproute2.
set -euo pipefail

name=xpure$$
count=$1
shift
work=$(mktemp -d)
spaces=()
finish() {
    for space in "${spaces[@]}"; do ip netns delete "$space"; done
    rm -rf "$work"
}
trap finish EXIT

add_space() {
    ip netns add "$1"
    spaces+=("$1")
    ip -n "$1" link set lo up
}
add_space "$name"
ip -n "$name" link add switch up type bridge
ip -n "$name" address add 10.0.0.254/24 dev switch
hosts=()
for n in $(seq "$count"); do
    hosts+=("10.0.0.$n")
    add_space "$name-10.0.0.$n"
    ip -n "$name" link add "port$n" up master switch type veth peer eth0 netns "${spaces[-1]}"
    ip -n "${spaces[-1]}" address add "10.0.0.$n/24" dev eth0
    ip -n "${spaces[-1]}" link set eth0 up
done

# In the place of ssh: mpirun calls it with -x, a host and a command line.
cat > "$work/enter" << ENTER
#!/usr/bin/env bash
host=\$2
shift 2
exec ip netns exec "$name-\$host" unshare --uts --ipc --mount \
    sh -c "hostname \$host && mount -t tmpfs tmpfs /dev/shm && exec \$*"
ENTER
chmod +x "$work/enter"

ip netns exec "$name" mpirun -launcher ssh -launcher-exec "$work/enter" -iface switch \
    -genv UCX_TLS tcp,self -genv UCX_NET_DEVICES eth0 \
    -hosts "$(IFS=,; echo "${hosts[*]}")" -n "$count" "$@"
for n in $(seq "$count"); do
    sent=$(ip netns exec "${spaces[n]}" cat /sys/class/net/eth0/statistics/tx_bytes)
    echo "node $n sent $sent bytes"
done
