// Parts of llama.cpp that Rust cannot call as they are: those that throw, and those in C++.

#include "../../src/llama-batch.h"
#include "../../src/llama-context.h"
#include "../../src/llama-ext.h"
#include "../../src/llama-memory.h"
#include "../../src/llama-model.h"
#include "../../tools/mtmd/mtmd.h"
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

// Gives the tokens of `batch` their cells, as decoding would, but computes nothing.
bool ripple_occupy(llama_context * context, llama_batch batch) noexcept {
    return guarded(false, [&] {
        const llama_model & model = context->get_model();
        llama_batch_allocr tokens(model.hparams.n_pos_per_embd());
        if (!context->get_memory() || !tokens.init(*llama_batch_compat(context, batch).batch_ext, model.vocab, false)) {
            return false;
        }
        const auto places = context->get_memory()->init_batch(tokens, context->n_ubatch(), false);
        bool is_fine = places && places->get_status() == LLAMA_MEMORY_STATUS_SUCCESS && places->apply();
        while (is_fine && places->next()) {
            is_fine = places->apply();
        }
        return is_fine;
    });
}

// llama.cpp would measure its graphs anew within the next batch, where our hooks would take them for that batch's.
bool ripple_set_adapters(llama_context * context, llama_adapter_lora ** adapters, float * scales, size_t count) noexcept {
    return guarded(false, [&] {
        context->set_adapters_lora(adapters, count, scales);
        context->sched_reserve();
        return true;
    });
}

// The hidden states that an MTP head reads. Asked only for those of a batch's outputs, a head gives its first tokens'.
void ripple_keep_states(llama_context * context) noexcept {
    llama_set_embeddings_nextn(context, true, false);
}

const float * ripple_states(llama_context * context) noexcept {
    return guarded((float *) nullptr, [&] { return llama_get_embeddings_nextn(context); });
}

// The bytes of a context: those of the weights that are on devices, and those in the host's memory of its
// state and of its work.
void ripple_context_bytes(const llama_context * context, size_t * out) noexcept {
    guarded(false, [&] {
        for (const auto & [type, bytes] : llama_get_memory_breakdown(context)) {
            const ggml_backend_dev_t device = ggml_backend_buft_get_device(type);
            const bool is_host = ggml_backend_buft_is_host(type) || !device || ggml_backend_dev_type(device) != GGML_BACKEND_DEVICE_TYPE_GPU;
            out[0] += is_host ? 0 : bytes.model;
            out[1] += is_host ? bytes.context : 0;
            out[2] += is_host ? bytes.compute : 0;
        }
        return true;
    });
}

// Whether only sliding windows let a picture's rows attend to later ones.
bool ripple_only_windows_see_ahead(const llama_model * model) noexcept {
    return model->hparams.non_causal_type == LLAMA_NON_CAUSAL_TYPE_SWA_ONLY;
}

// The bytes of a projector while it reads a picture, or 0 if it cannot be loaded.
size_t ripple_projector_bytes(const char * path, mtmd_context_params params) noexcept {
    return guarded(size_t(0), [&] {
        size_t all = 0;
        for (const auto & [device, bytes] : mtmd_get_memory_usage(path, params).backend_mem_usage) {
            all += bytes;
        }
        return all;
    });
}

// The most rows of a picture that have to share a batch; 0 or less if none do, or if that number is fixed.
int ripple_projector_rows(const char * path, mtmd_context_params params) noexcept {
    return guarded(0, [&] {
        const auto usage = mtmd_get_memory_usage(path, params);
        return usage.use_non_causal ? usage.image_max_tokens : 0;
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
