#!/bin/bash
# Installs the last commit as a user would, outside the checkout: `cargo install` from its git
# URL and from its packaged crates, each followed by the demo; then a new Rust project against
# those crates, which trades updates with the installed command.
#
# It makes two release builds, so it is for before a release and not for every commit. Set
# CARGO_TARGET_DIR to keep the dependencies from one run to the next. Arguments, such as --debug,
# go to `cargo install`.
set -euo pipefail

repository=$(git rev-parse --show-toplevel)
work=$(mktemp -d)
trap 'jobs -p | xargs -r kill 2>/dev/null || true; rm -rf "$work"' EXIT
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$work/target} GAK_CLUSTER=install-$$
cd "$work"

echo "from the git URL"
cargo install --quiet --locked "$@" --root from-git --git "file://$repository" gak-cli
from-git/bin/gak demo

echo "from the packaged crates"
git clone -q "$repository" source
(cd source && cargo package --quiet --workspace --exclude gak-python --exclude gak-rig \
    --no-verify --target-dir "$work/packaged")
rm -rf source
# The crates are in no registry yet, so each stands in for its own entry there.
mkdir crates .cargo
echo '[patch.crates-io]' >.cargo/config.toml
for archive in packaged/package/*.crate; do
    tar -xzf "$archive" -C crates
    folder=$(basename "$archive" .crate)
    test -s "crates/$folder/LICENSE-APACHE"
    test -s "crates/$folder/LICENSE-MIT"
    echo "${folder%-*} = { path = \"$work/crates/$folder\" }" >>.cargo/config.toml
done
cargo install --quiet "$@" --root from-crates --path crates/gak-cli-*
from-crates/bin/gak demo

echo "a new Rust project"
cargo new --quiet --vcs none echo
echo 'gak-node = "0.1"' >>echo/Cargo.toml
cat >echo/src/main.rs <<'RUST'
use std::time::Duration;

fn main() -> Result<(), gak_node::Error> {
    let mut node = gak_node::Node::join(&gak_node::Config::load(None)?)?;
    node.subscribe("contacts");
    node.wait_live(Duration::from_secs(30))?;
    eprintln!("subscribed");
    let heard = node.recv()?.payload.to_ascii_uppercase();
    node.publish_reliable("echo", &heard)?;
    node.flush(Duration::from_secs(30))
}
RUST
(cd echo && cargo install --quiet "$@" --root ../from-crates --path .)
timeout 120 from-crates/bin/echo 2>echo.err &
timeout 120 from-crates/bin/gak sub echo --count 1 >heard 2>sub.err &
timeout 60 sh -c 'until grep -q subscribed echo.err && grep -q subscribed sub.err; do sleep 0.1; done'
echo hello | from-git/bin/gak pub contacts --reliable
wait $!
grep -x HELLO heard
