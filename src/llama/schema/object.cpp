// The grammar of a JSON object whose members may come in any order.
//
// llama.cpp's own rule keeps to the schema's order. A model that writes a later member first can then
// only close the object, and the earlier one is lost without a word.

#include "chat-hooks.h"

#include <map>

// A rule for each set of members that may have been written keeps any from coming twice, and the object
// from ending without a required one. Only so many members are in those sets. Past that, required members
// keep their order, and optional ones may repeat.
static constexpr size_t MOST_TRACKED = 6;
static constexpr size_t MOST_RULES   = 512;

std::string common_chat_hooks_object(const std::string & name, const std::vector<std::string> & required,
    const std::vector<std::string> & optional, const std::unordered_map<std::string, std::string> & members,
    const std::function<std::string(const std::string &, const std::string &)> & add_rule) {
    std::vector<std::string> ordered, tracked, repeatable;
    for (const auto & member : required) {
        const bool is_free = common_chat_hooks_cur.any_order && required.size() <= MOST_TRACKED;
        (is_free ? tracked : ordered).push_back(members.at(member));
    }
    const size_t needed = (size_t(1) << tracked.size()) - 1, all = tracked.size() + optional.size();
    const bool   fit    = all <= MOST_TRACKED && (ordered.size() + 1) << all <= MOST_RULES;
    for (const auto & member : optional) {
        // `*` stands for all that the schema does not name.
        (fit && member != "*" ? tracked : repeatable).push_back(members.at(member));
    }

    std::string any, others;
    for (const auto & member : repeatable) {
        any += (any.empty() ? "" : " | ") + member;
    }
    if (!any.empty()) {
        any    = add_rule(name + "-any", any);
        others = R"(("," space )" + any + ")* ";
    }

    // What may follow `done` of the ordered members and the set `used` of the tracked ones. Later states come first.
    std::map<std::pair<size_t, size_t>, std::string> rest;
    std::string next;
    for (size_t done = ordered.size() + 1; done-- > 0;) {
        for (size_t used = size_t(1) << tracked.size(); used-- > 0;) {
            next = done < ordered.size() ? ordered[done] + " " + rest.at({done + 1, used}) : "";
            for (size_t i = 0; i < tracked.size(); i++) {
                if (!(used >> i & 1)) {
                    next += (next.empty() ? "" : " | ") + tracked[i] + " " + rest.at({done, used | size_t(1) << i});
                }
            }
            const bool  may_end = done == ordered.size() && (used & needed) == needed;
            const auto  more    = next.empty() ? "" : R"(("," space ()" + next + "))" + (may_end ? "?" : "");
            const auto  label   = name + "-after-" + std::to_string(done) + "-" + std::to_string(used);
            rest[{done, used}]  = (others + more).empty() ? "" : add_rule(label, others + more);
        }
    }
    if (!any.empty()) {
        next += (next.empty() ? "" : " | ") + any + " " + rest.at({0, 0});
    }
    return R"("{" space ()" + next + ")" + (required.empty() ? "?" : "") + R"( space "}")";
}
