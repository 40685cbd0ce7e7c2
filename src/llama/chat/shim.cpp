// llama.cpp's chat templates and parsers, for C. Each function returns JSON, which the caller frees.
// An exception becomes {"error": ...}.

#include "chat-hooks.h"
#include "chat.h"
#include "jinja/lexer.h"
#include "log.h"

#include <cstdlib>
#include <cstring>
#include <mutex>

using json = common_json;

extern "C" void ripple_silence_common_log() {
    static std::once_flag quiet;
    std::call_once(quiet, [] { common_log_set_verbosity_thold(-1); });
}

template <typename Work> static char * guarded(Work work) noexcept {
    ripple_silence_common_log();
    auto & hooks = common_chat_hooks_cur = {};
    std::string text;
    try {
        text = work().dump_safe();
        hooks.require(true, "");
    } catch (const std::exception & error) {
        text = json{{"error", hooks.excess ? hooks.excess : error.what()}}.dump_safe();
    } catch (...) {
        text = R"({"error": "llama.cpp gave no reason"})";
    }
    hooks = {};
    void * copy = std::malloc(text.size() + 1);
    return copy ? static_cast<char *>(std::memcpy(copy, text.c_str(), text.size() + 1)) : nullptr;
}

// A template is parsed, and freed, by recursion.
static void check_nesting(const std::string & source) {
    using token = jinja::token;
    long statements = 0, in_tag = 0, brackets = 0;
    for (const auto & next : jinja::lexer().tokenize(source).tokens) {
        const auto t = next.t;
        statements += t == token::open_statement;
        in_tag = t == token::open_statement || t == token::open_expression ? 0 : in_tag + (t != token::text && t != token::comment);
        brackets += t == token::open_paren || t == token::open_square_bracket || t == token::open_curly_bracket;
        brackets -= t == token::close_paren || t == token::close_square_bracket || t == token::close_curly_bracket;
        common_chat_hooks_cur.require(statements <= 2000 && in_tag <= 1000 && brackets <= 50, "it has too many statements, or is nested too deeply");
    }
}

static common_chat_templates_inputs inputs_of(const json & request) {
    common_chat_templates_inputs inputs;
    inputs.messages              = common_chat_msgs_parse_oaicompat(request.at("messages"));
    inputs.tools                 = common_chat_tools_parse_oaicompat(request.at("tools"));
    inputs.tool_choice           = common_chat_tool_choice_parse_oaicompat(request.at("tool_choice"));
    inputs.parallel_tool_calls   = request.value("parallel_tool_calls", false);
    inputs.json_schema           = request.value("json_schema", "");
    inputs.add_generation_prompt = request.value("add_generation_prompt", true);
    inputs.force_pure_content    = request.value("plain", false);
    inputs.reasoning_format      = COMMON_REASONING_FORMAT_AUTO;
    inputs.enable_thinking       = request.at("variables").value("enable_thinking", json(true)) != false;
    if (request.value("continues", false)) {
        inputs.continue_final_message = COMMON_CHAT_CONTINUATION_CONTENT;
    }
    for (const auto & [name, value] : request.at("variables").items()) {
        inputs.chat_template_kwargs[name] = value.dump();
    }
    return inputs;
}

// As patterns, which is what llama.cpp's own sampler makes of them.
static std::vector<std::string> triggers_of(const common_chat_params & params) {
    std::vector<std::string> patterns;
    for (const auto & [type, value, token] : params.grammar_triggers) {
        patterns.push_back(type == COMMON_GRAMMAR_TRIGGER_TYPE_PATTERN        ? value
                           : type == COMMON_GRAMMAR_TRIGGER_TYPE_PATTERN_FULL ? "^" + value + "$"
                                                                              : regex_escape(value));
    }
    return patterns;
}

extern "C" {

// `request` has a `source` that is not empty, `bos` and `eos`. Returns what the template supports.
char * ripple_template_new(const char * request, common_chat_templates ** out) noexcept {
    return guarded([&] {
        const json fields = json::parse(request);
        check_nesting(fields.at("source"));
        *out = common_chat_templates_init(nullptr, fields.at("source"), fields.at("bos"), fields.at("eos")).release();
        return json::make(common_chat_templates_get_caps(*out));
    });
}

void ripple_template_free(common_chat_templates * templates) noexcept {
    common_chat_templates_free(templates);
}

// Returns the prompt and what its answer must keep to, and sets `out` to that answer's parser.
char * ripple_template_apply(const common_chat_templates * templates, const char * request, common_chat_parser_params ** out) noexcept {
    return guarded([&] {
        const json fields = json::parse(request);
        const auto inputs = inputs_of(fields);
        common_chat_hooks_cur.now        = fields.at("now").get<int64_t>();
        common_chat_hooks_cur.no_content = inputs.tool_choice == COMMON_CHAT_TOOL_CHOICE_REQUIRED;
        common_chat_hooks_cur.any_order  = !inputs.tools.empty() && inputs.json_schema.empty();
        const auto params = common_chat_templates_apply(templates, inputs);
        *out = new common_chat_parser_params(params);
        (*out)->parser.load(params.parser);
        const auto has = [&](const char * node) { return params.parser.find(node) != std::string::npos; };
        return json{
            {"prompt", params.prompt},
            {"generation_prompt", params.generation_prompt},
            {"grammar", params.grammar},
            {"triggers", params.grammar_lazy ? triggers_of(params) : std::vector<std::string>()},
            {"reasons", params.supports_thinking},
            {"bare_strings", has(R"("tag":"tool-arg-name")")},
            {"knows_schemas", has(R"("type":"schema")") || has(R"("tag":"tool-arg-string-value")")},
            {"reasoning_start", params.thinking_start_tag},
            {"reasoning_ends", params.thinking_end_tags},
            {"marks", params.preserved_tokens},
            {"stops", params.additional_stops},
        };
    });
}

// The message in the `size` bytes of `text`, in OpenAI's shape.
char * ripple_parser_parse(const common_chat_parser_params * parser, const char * text, size_t size, bool partial) noexcept {
    return guarded([&] { return common_chat_parse(std::string(text, size), partial, *parser).to_json_oaicompat(); });
}

void ripple_parser_free(common_chat_parser_params * parser) noexcept {
    delete parser;
}
}
