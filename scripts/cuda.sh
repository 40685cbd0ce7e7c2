# shellcheck shell=bash disable=SC2154 # common.sh comes first
# A CUDA toolkit made of NVIDIA's wheels, for a Linux machine with no GPU or driver.

# cuBLAS is four fifths of the download, but every source includes its header.
wheels='cuda-toolkit[nvcc,nvvm,crt,cccl,cudart,cublas,culibos]==13.0.2'
venv=$cache/cuda/venv
toolkit=$cache/cuda/toolkit

install_wheels() {
  if [ "$(cat "$venv/wheels" 2>/dev/null)" = "$wheels" ]; then return; fi
  if ! python3 -c 'import ensurepip' 2>/dev/null; then
    install_packages "Python 3" "python3 python3-venv" python3 python python
  fi
  say "installing $wheels in $venv"
  python3 -m venv --clear "$venv"
  "$venv/bin/python" -m pip install --quiet --no-cache-dir --only-binary :all: "$wheels" >&2
  echo "$wheels" >"$venv/wheels"
}

# Lays the wheels out as CMake and the bindings expect a toolkit to be.
assemble_toolkit() {
  local library name packages=("$venv"/lib/python*/site-packages/nvidia/cu13)
  [ -x "${packages[0]}/bin/nvcc" ] || die "$venv has no nvcc; delete it, and run this again"
  mkdir -p "$toolkit/bin" "$toolkit/lib64/stubs"
  # nvcc looks for the rest beside its own file, so a symbolic link to it would not do.
  cp -alf "${packages[0]}/bin/." "$toolkit/bin/"
  ln -sfn "${packages[0]}/include" "$toolkit/include"
  ln -sfn "${packages[0]}/nvvm" "$toolkit/nvvm"
  ln -sfn lib64 "$toolkit/lib"
  for library in "${packages[0]}"/lib/lib*; do
    name=${library##*/}
    ln -sf "$library" "$toolkit/lib64/$name"
    ln -sf "$library" "$toolkit/lib64/${name/.so.*/.so}"
  done
  # The bindings link a static cuBLAS and the driver, and no wheel has either. Empty archives stand
  # in for the first. The second is a linker script that brings in the shared cuBLAS; with
  # GGML_CUDA_NO_VMM, ggml calls nothing in the driver itself.
  echo '!<arch>' | tee "$toolkit"/lib64/libcublas{,Lt}_static.a >/dev/null
  echo 'INPUT(-lcublas -lcublasLt)' >"$toolkit/lib64/stubs/libcuda.so"
}

need_cuda() {
  install_wheels
  assemble_toolkit
  export CUDA_PATH=$toolkit CUDAToolkit_ROOT=$toolkit CUDACXX=$toolkit/bin/nvcc
  # The bindings pass the CMAKE_ and GGML_ variables on to CMake.
  export CUDA_LIBRARY_PATH=$toolkit GGML_CUDA_NO_VMM=ON
}
