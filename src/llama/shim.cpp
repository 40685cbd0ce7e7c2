// Parts of llama.cpp that Rust cannot call as they are: those that throw, and those in C++.

#include "../../src/llama-context.h"
#include "ggml-backend-impl.h"
#include "ggml-impl.h"
#include "llama.h"
#include "ngram-map.h"

#include <algorithm>
#include <exception>

// An exception becomes a line in the log, and the result `failed`.
template <typename Result, typename Work> static Result guarded(Result failed, Work work) noexcept {
    try {
        return work();
    } catch (const std::exception & error) {
        GGML_LOG_ERROR("%s: %s\n", __func__, error.what());
    } catch (...) {
    }
    return failed;
}

extern "C" {

// All work has ended on return, unless the device is lost.
int32_t ripple_decode(llama_context * context, llama_batch batch) noexcept {
    const int32_t status = guarded(-3, [&] { return llama_decode(context, batch); });
    return guarded(-3, [&] { return llama_synchronize(context), status; });
}

// llama.cpp would measure its graphs anew within the next batch, where our hooks would take them for that batch's.
bool ripple_set_adapters(llama_context * context, llama_adapter_lora ** adapters, float * scales, size_t count) noexcept {
    return guarded(false, [&] {
        context->set_adapters_lora(adapters, count, scales);
        context->sched_reserve();
        return true;
    });
}

ggml_status ripple_graph_compute(ggml_backend_t backend, ggml_cgraph * graph) noexcept {
    return guarded(GGML_STATUS_FAILED, [&] { return ggml_backend_graph_compute(backend, graph); });
}

// A buffer of `device` over host memory, or null. CUDA's kernels can address any pinned memory, but its
// back end takes only operands of its own `type`.
ggml_backend_buffer_t ripple_buffer_over(ggml_backend_buffer_type_t type, ggml_backend_dev_t device, void * memory, size_t size, bool is_pinned) noexcept {
    return guarded(ggml_backend_buffer_t(nullptr), [&] {
        if (!is_pinned) {
            return ggml_backend_dev_buffer_from_host_ptr(device, memory, size, size);
        }
        ggml_backend_buffer_t buffer = ggml_backend_cpu_buffer_from_ptr(memory, size);
        buffer->buft = type;
        return buffer;
    });
}

// What `--spec-type ngram-simple` drafts after `text` and `token`. Writes at most `room` tokens, and returns how many.
size_t ripple_ngram_simple(const llama_token * text, size_t size, llama_token token, llama_token * out, size_t room) noexcept {
    return guarded(size_t(0), [&] {
        const common_params_speculative_ngram_map usual;
        const auto draft = common_ngram_simple_draft({usual.size_n, usual.size_m}, llama_tokens(text, text + size), token);
        return size_t(std::copy_n(draft.begin(), std::min(room, draft.size()), out) - out);
    });
}
}
