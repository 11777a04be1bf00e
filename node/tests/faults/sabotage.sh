#!/usr/bin/env bash
# Proves that the checker can fail: breaks the protocol in a copy of the source, one way at a time,
# and requires the random runs to report the violation that should follow.
set -euo pipefail

root=$(git rev-parse --show-toplevel)
copy=$root/target/sabotage
mkdir -p "$copy"
git -C "$root" ls-files -z | tar -C "$root" --null -T - -cf - | tar -C "$copy" -xf -
cd "$copy"

# Usage: sabotage WHAT VIOLATION FILE OLD NEW
sabotage() {
    local what=$1 violation=$2 file=$3 old=$4 new=$5 source output
    source=$(<"$file")
    [[ $source == *"$old"* ]] || { echo "$file no longer has: $old" >&2; exit 1; }
    printf '%s\n' "${source/"$old"/"$new"}" >"$file"
    output=$(GAK_SEEDS=0..20 cargo test -q -p gak-node --test faults chaos 2>&1) || true
    printf '%s\n' "$source" >"$file"
    grep -q "^$violation: " <<<"$output" || { echo "$output"; echo "NOT CAUGHT: $what" >&2; exit 1; }
    echo "caught: $what"
}

touch obtainer/src/*.rs
sabotage "relying on a channel before it is proved" missed obtainer/src/reach.rs \
    'let check = Check::new(None, None, now + JOIN_LATENCY);
            *membership = Membership { state: State::Confirming, check };' \
    'self.announce_by = now;
            *membership = Membership { state: State::Live { since: now }, check: None };'
sabotage "leaving a channel before senders know" missed obtainer/src/reach.rs \
    'if !unused ||' 'if false ||'
sabotage "keeping second copies" duplicate obtainer/src/copies.rs \
    'let fresh = self.words[index] & bit == 0;' 'let fresh = true;'
sabotage "keeping repeated frames" duplicate obtainer/src/frames.rs \
    'if self.seen & bit != 0 {' 'if false {'
sabotage "losing reliable updates in silence" missed obtainer/src/stream.rs \
    'outlet.inbox.push_loss(outlet.from, count);' ''
