# shellcheck shell=bash
# What the scripts share: installing what is missing, building, and fetching models.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
target=${CARGO_TARGET_DIR:-$root/target}
cache=${XDG_CACHE_HOME:-$HOME/.cache}/ripple-llama
models=${RIPPLE_LLAMA_MODELS:-$cache/models}
python=$cache/venv/bin/python
# shellcheck disable=SC2034 # for the scripts that source this one
ripple=$target/release/ripple-llama

say() { printf '%s\n' "$*" >&2; }
die() { say "error: $*"; exit 1; }
have() { command -v "$1" >/dev/null 2>&1; }

has_libclang() {
  [ -n "${LIBCLANG_PATH:-}" ] || [ "$(uname)" = Darwin ] && return
  compgen -G '/usr/lib/llvm-*/lib/libclang.so' >/dev/null || compgen -G '/usr/lib*/libclang.so*' >/dev/null
}

# install_packages WHAT APT DNF PACMAN BREW: each manager's package names, separated by spaces.
install_packages() {
  local line sudo=
  if [ "$(id -u)" != 0 ]; then sudo='sudo '; fi
  if have apt-get; then line="${sudo}apt-get update -qq && ${sudo}apt-get install -y -qq $2"
  elif have dnf; then line="${sudo}dnf install -y $3"
  elif have pacman; then line="${sudo}pacman -S --needed --noconfirm $4"
  elif have brew; then line="brew install $5"
  else die "install $1 with your package manager, and run this again"
  fi
  say "installing $1: $line"
  sh -c "$line" >&2 || die "could not install $1; run this, and try again: $line"
}

need_toolchain() {
  have cargo || PATH=$HOME/.cargo/bin:$PATH
  have cargo || die "Rust 1.92 or later is needed; install it from https://rustup.rs, and run this again"
  if [ "$(uname)" = Darwin ] && ! xcode-select -p >/dev/null 2>&1; then
    die "Apple's compiler is needed; run: xcode-select --install"
  fi
  if ! { have cmake && have make && have c++ && has_libclang; }; then
    install_packages "cmake, a C++ compiler and libclang" "cmake make g++ libclang-dev" \
      "cmake make gcc-c++ clang-devel" "cmake make gcc clang" cmake
  fi
  # This replaces the flags in .cargo/config.toml, so it must have theirs.
  if [ -n "${RUSTFLAGS:-}" ] && [[ $RUSTFLAGS != *target-cpu* ]]; then
    export RUSTFLAGS="$RUSTFLAGS -C target-cpu=native"
  fi
}

# Python only fetches, converts and generates models, and drives tests. It gets a folder of its own.
need_python() {
  if ! python3 -c 'import ensurepip' 2>/dev/null; then
    install_packages "Python 3" "python3 python3-venv" python3 python python
  fi
  if ! cmp -s "$root/scripts/requirements.txt" "$cache/venv/requirements.txt" || [ ! -x "$python" ]; then
    python3 -m venv --clear "$cache/venv"
    "$python" -m pip install --quiet -r "$root/scripts/requirements.txt" >&2
    cp "$root/scripts/requirements.txt" "$cache/venv/"
  fi
}

# The tests of the server's page drive these. CHROMIUM and FIREFOX name them, if they have none of the usual names.
need_browsers() {
  have "${CHROMIUM:-chromium}" || have chromium-browser || have google-chrome ||
    install_packages Chromium chromium chromium chromium chromium
  have "${FIREFOX:-firefox}" || have firefox-esr || install_packages Firefox firefox-esr firefox firefox firefox
}

# need_conda NAME PACKAGE...: prints the folder of an environment with these from conda-forge.
need_conda() {
  local folder=$cache/conda/$1
  shift
  if [ "$(cat "$folder/packages" 2>/dev/null)" != "$*" ]; then
    have micromamba || die "micromamba is needed to install $*; see https://mamba.readthedocs.io"
    say "installing $* in $folder"
    micromamba create --yes --quiet --prefix "$folder" --channel conda-forge "$@" >&2 || return
    echo "$*" >"$folder/packages"
  fi
  echo "$folder"
}

build() {
  need_toolchain
  [ -x "$ripple" ] || say "building; llama.cpp takes several minutes the first time"
  (cd "$root" && cargo build --release --locked)
}

# Prints the path of each model that is named, after fetching it if need be.
fetch() {
  if [ $# = 1 ] && [ -e "$models/$1.gguf" ]; then
    echo "$models/$1.gguf"
  else
    need_python
    "$python" "$root/scripts/models.py" "$models" "$@"
  fi
}
