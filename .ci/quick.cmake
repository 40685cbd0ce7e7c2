# CI compiles llama.cpp with less optimization, to save minutes, but for ggml, where the tests spend their time.
foreach(target llama llama-common)
  cmake_language(EVAL CODE "cmake_language(DEFER CALL target_compile_options ${target} PRIVATE -O1)")
endforeach()
foreach(target cpp-httplib mtmd)
  cmake_language(EVAL CODE "cmake_language(DEFER CALL target_compile_options ${target} PRIVATE -O0)")
endforeach()
