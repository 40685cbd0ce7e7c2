//! What becomes of each of llama.cpp's flags that clap does not know. A test compares this with its source.

/// Short flags of several letters, which clap would take for several flags.
pub const LONG_NAMES: &[(&str, &str)] = &[
    ("-cmoe", "--cpu-moe"),
    ("-ctk", "--cache-type-k"),
    ("-ctv", "--cache-type-v"),
    ("-dev", "--device"),
    ("-fitt", "--fit-target"),
    ("-hf", "--hf-repo"),
    ("-hff", "--hf-file"),
    ("-hfr", "--hf-repo"),
    ("-jf", "--json-schema-file"),
    ("-lm", "--load-mode"),
    ("-md", "--model-draft"),
    ("-mg", "--main-gpu"),
    ("-mm", "--mmproj"),
    ("-ncffn", "--n-cpu-ffn"),
    ("-ncmoe", "--n-cpu-moe"),
    ("-ngl", "--gpu-layers"),
    ("-ngld", "--gpu-layers-draft"),
    ("-nkvo", "--no-kv-offload"),
    ("-np", "--parallel"),
    ("-nr", "--no-repack"),
    ("-ot", "--override-tensor"),
    ("-rea", "--reasoning"),
    ("-sm", "--split-mode"),
    ("-sys", "--system-prompt"),
    ("-sysf", "--system-prompt-file"),
    ("-tb", "--threads-batch"),
    ("-ts", "--tensor-split"),
    ("-ub", "--ubatch-size"),
];

/// Flags that ask for what is done anyway. Each field is a list of words.
pub struct Accepted {
    pub names: &'static str,
    /// The values that ask for it, and those that ask for something else.
    pub values: &'static str,
    pub other_values: &'static str,
    /// The commands that do it; all if there is none.
    pub commands: &'static str,
}

const PLAIN: Accepted = Accepted { names: "", values: "", other_values: "", commands: "" };

pub const ACCEPTED: &[Accepted] = &[
    Accepted {
        names: "--jinja --no-escape --no-display-prompt --no-warmup --no-perf --simple-io --log-disable \
            --mmap --repack -kvo --kv-offload --op-offload --no-context-shift --mmproj-auto --mmproj-offload \
            --no-skip-chat-parsing",
        ..PLAIN
    },
    Accepted {
        names: "--metrics -cb --cont-batching -kvu --kv-unified --cache-prompt --cache-idle-slots --ui \
            --webui --prefill-assistant --no-slots -no-ag --no-agent --no-ui-mcp-proxy --no-webui-mcp-proxy",
        commands: "serve",
        ..PLAIN
    },
    Accepted { names: "-cnv --conversation", commands: "chat run", ..PLAIN },
    Accepted { names: "-i --interactive -if --interactive-first", commands: "chat", ..PLAIN },
    Accepted { names: "-st --single-turn", commands: "run", ..PLAIN },
    Accepted {
        names: "-fa --flash-attn -fit --fit -co --color --log-colors",
        values: "on auto 1 true enabled",
        other_values: "off 0 false disabled",
        ..PLAIN
    },
    Accepted {
        names: "--reasoning-format",
        values: "auto deepseek",
        other_values: "none deepseek-legacy",
        ..PLAIN
    },
    Accepted { names: "--mirostat", values: "0", other_values: "1 2", ..PLAIN },
];

/// What to use in place of some that we lack.
pub const INSTEAD: &[(&str, &str)] = &[
    ("-no-cnv --no-conversation", "use run --raw --parse-special"),
    ("--chat-template", "give a Jinja file to --chat-template-file"),
    ("--cors-origins", "give each origin to --cors"),
    ("--api-key-file", "set LLAMA_API_KEY"),
    ("-hft --hf-token", "set HF_TOKEN"),
    ("-cl --cache-list", "run ripple-llama list"),
    ("--list-devices", "give -dev any name: its error lists them"),
    ("-cram --cache-ram --slot-save-path", "see --cache-disk"),
    ("--embedding --embeddings --rerank --reranking --pooling", "use llama-server"),
];

/// The others. clap would read `-sp` as a seed of `p`.
pub const LACKING: &str = "\
    --adaptive-decay --adaptive-target -ag --agent --api-key-file --api-prefix --audio \
    --backend-sampling -bf --binary-file -bs -C --cache-list --cache-ram --cache-reuse \
    --cache-type-k-draft --cache-type-v-draft -Cb -Cbd -Cd --chat-template --check-tensors \
    --checkpoint-min-step -cl -cmoed -cms --completion-bash --context-shift --control-vector \
    --control-vector-layer-range --control-vector-scaled --cors-credentials --cors-headers \
    --cors-methods --cors-origins --cpu-mask --cpu-mask-batch --cpu-mask-batch-draft \
    --cpu-mask-draft --cpu-moe-draft --cpu-range --cpu-range-batch --cpu-range-draft --cpu-strict \
    --cpu-strict-batch --cpu-strict-batch-draft --cpu-strict-draft -Cr -cram -Crb -Crd -ctkd -ctvd \
    --ctx-checkpoints -ctxcp --defrag-thold -devd --device-draft --display-prompt --docker-repo \
    -dr --draft-min --draft-n-min --draft-p-min --draft-p-split -dt --dynatemp-exp \
    --dynatemp-range -e --embd-gemma-default --embd-normalize --embedding --embeddings --escape \
    --fim-qwen-1.5b-default --fim-qwen-14b-spec --fim-qwen-30b-default --fim-qwen-3b-default \
    --fim-qwen-7b-default --fim-qwen-7b-spec --fit-ctx -fitc -gan -gaw --gpt-oss-120b-default \
    --gpt-oss-20b-default --grp-attn-n --grp-attn-w --hf-repo-draft --hf-token -hfd -hfrd -hft \
    --in-prefix --in-prefix-bos --in-suffix --keep --kv-unified-per-slot --lazy-mode -lcd -lcs \
    --list-devices --log-file --log-jsonl --log-prefix --log-prompts-dir --log-timestamps \
    --log-verbose --log-verbosity --lookup-cache-dynamic --lookup-cache-static \
    --lora-init-without-apply -lv -lzm --mcp-servers-config --mcp-servers-json --media-path \
    --mirostat-ent --mirostat-lr -mli -mmdev --mmproj-device --mmproj-url -mmu --model-url \
    --models-autoload --models-dir --models-max --models-preset --mtmd-batch-max-tokens -mu \
    --multiline-input --n-cpu-moe-draft -ncmoed --no-cache-idle-slots --no-cache-prompt -no-cnv \
    --no-cont-batching --no-conversation --no-cors-credentials --no-host --no-jinja \
    --no-kv-unified -no-kvu --no-log-jsonl --no-log-prefix --no-log-timestamps \
    --no-models-autoload --no-op-offload --no-prefill-assistant --no-reasoning-preserve \
    --no-show-timings --no-spec-draft-backend-sampling --no-ui --no-webui -nocb --numa -o -otd \
    --output --output-file --override-tensor-draft --path --perf --poll --poll-batch \
    --poll-batch-draft --poll-draft --pooling --print-token-count --prio --prio-batch \
    --prio-batch-draft --prio-draft --prompt-cache-all --props -ptc --reasoning-budget-message \
    --reasoning-preserve --rerank --reranking --reuse-port --sampler-seq --samplers --sampling-seq \
    --server-base --show-timings --skip-chat-parsing --sleep-idle-seconds --slot-prompt-similarity \
    --slot-save-path --slots -sp --spec-default --spec-draft-backend-sampling \
    --spec-draft-cpu-mask --spec-draft-cpu-mask-batch --spec-draft-cpu-moe --spec-draft-cpu-range \
    --spec-draft-cpu-strict --spec-draft-cpu-strict-batch --spec-draft-device --spec-draft-hf \
    --spec-draft-n-cpu-moe --spec-draft-n-min --spec-draft-ncmoe --spec-draft-override-tensor \
    --spec-draft-p-min --spec-draft-p-split --spec-draft-poll --spec-draft-poll-batch \
    --spec-draft-prio --spec-draft-prio-batch --spec-draft-sampling --spec-draft-threads \
    --spec-draft-threads-batch --spec-draft-type-k --spec-draft-type-v --spec-ngram-map-k-min-hits \
    --spec-ngram-map-k-size-m --spec-ngram-map-k-size-n --spec-ngram-map-k4v-min-hits \
    --spec-ngram-map-k4v-size-m --spec-ngram-map-k4v-size-n --spec-ngram-min-hits \
    --spec-ngram-mod-n-match --spec-ngram-mod-n-max --spec-ngram-mod-n-min \
    --spec-ngram-simple-min-hits --spec-ngram-simple-size-m --spec-ngram-simple-size-n \
    --spec-ngram-size-m --spec-ngram-size-n --spec-synth-len --spec-synth-rates --special \
    --spm-infill -sps --sse-ping-interval --ssl-cert-file --ssl-key-file --swa-checkpoints \
    --swa-full --tags -tbd -td --threads-batch-draft --threads-draft --threads-http --timeout -to \
    --tools --tools-runtime --ui-config --ui-config-file --ui-mcp-proxy --usage --verbose-prompt \
    --verbosity --video --video-ffmpeg-dir --video-fps --video-timestamp-interval \
    --vision-gemma-12b-default --vision-gemma-4b-default --warmup --webui-config \
    --webui-config-file --webui-mcp-proxy";
