# Runs one command in a container or on an SSH host. `remote_script.py` adds what it runs, and says how to talk to it.
# Process 0 is our own group, which the server made for us. Given /proc, `marked` finds those that have left it.

say() { printf '\036%s%s\036%s' "$word" "$1" "$word"; }

marked() {
    for file in $(grep -l -s "$mark" /proc/[0-9]*/environ); do
        file=${file#/proc/}
        echo "${file%/*}"
    done
}

make_folder() {
    for base in "${TMPDIR:-/tmp}" /dev/shm "$PWD"; do
        mkdir -m 700 "$base/dagu-$word" 2>/dev/null && folder=$base/dagu-$word && return
    done
    echo "no folder for temporary files can be written to" >&2
    return 1
}

tidy() { [ -z "$folder" ] || rm -rf "$folder"; }

signal_all() {
    kill -s "$signal" 0
    for pid in $(marked); do
        read -r stat <"/proc/$pid/stat" && set -- ${stat##*") "} && [ "$3" != $$ ] && kill -s "$signal" "$pid"
    done
}

kill_all() {
    for round in 1 2 3; do
        pids=$(marked)
        [ -n "$pids" ] || break
        kill -s KILL $pids
    done
    tidy
    kill -s KILL 0
}

# A job that pauses in this way can be dismissed, and leaves no orphan in a container that reaps none.
pause() {
    trap 'kill -s KILL $!; wait; exit' ALRM
    sleep "$1" &
    wait $!
}

dismiss() { [ -z "$1" ] || { kill -s ALRM "$1"; wait "$1"; }; }

renew() {
    dismiss "$timer"
    [ -z "$1" ] || { { pause "$1"; kill_all; } & timer=$!; }
}

listen() {
    trap '' "$signal" HUP PIPE
    renew "$seconds"
    while read -r order seconds <&3; do
        case $order in
        lease) renew "$seconds" ;;
        stop) signal_all ;;
        settle) { while [ -n "$(marked)" ]; do sleep 0.1 || sleep 1; done; kill_all; } & ;;
        done) dismiss "$timer"; return ;;
        *) break ;;
        esac
    done
    kill_all
}

measure() {
    for pid; do
        [ "$pid" != "$listener" ] && [ "$pid" != "$own" ] || continue
        while read -r key size rest; do
            case $key in
            VmHWM:) [ "$size" -le "$most" ] || most=$size ;;
            VmRSS:) total=$((total + size)); break ;;
            esac
        done <"/proc/$pid/status"
        below=
        read -r below <"/proc/$pid/task/$pid/children"
        measure $below
    done
}

sample() {
    read -r own rest </proc/self/stat || return
    most=0 seconds=0.1
    while pause "$seconds"; do
        total=0 seconds=2
        read -r below <"/proc/$$/task/$$/children"
        measure $below
        say "memory $((total > most ? total : most))"
    done
}

main() {
    exec 3<&0 4>&2 </dev/null
    folder= timer= shell=/bin/sh
    case ${SHELL##*/} in bash | zsh | ksh | dash | ash) shell=$SHELL ;; esac
    say ready
    read -r order seconds <&3 && [ "$order" = go ] && prepare || exit 1
    exec 2>/dev/null
    listen >/dev/null 4>&- &
    listener=$!
    sample 3<&- 4>&- &
    sampler=$!
    trap : "$signal"
    (start) 3<&-
    status=$?
    trap '' "$signal" PIPE
    dismiss "$sampler"
    [ -z "$folder" ] || [ ! -f "$folder/outputs" ] || say "outputs $(head -c "$limit" "$folder/outputs"; echo .)"
    printf '\036%stimes ' "$word"
    times
    printf '\036%s' "$word"
    say drained >&4
    say "exit $status"
    wait "$listener"
    tidy
    say over
    exit 0
}
