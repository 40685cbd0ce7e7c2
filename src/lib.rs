//! Long documents and chats on llama.cpp with a tenth of the KV cache.
//!
//! A [`Profile`] says how sensitive each layer of a [`Model`] is. A [`Session`] gives each layer
//! its share of a [`Budget`], keeps the rows that attention asks for, and recalls the others from
//! disk. A [`Chat`] puts the model's template on top.
//!
//! ```no_run
//! use ripple_llama::{Chat, Model, Profile, Sampling, Session, Settings, unobserved};
//!
//! let model = Model::load("model.gguf", &Default::default())?;
//! let profile = Profile::measure(&model, &Default::default(), &mut unobserved)?;
//! let session = Session::new(&model, &Settings::default(), Some(&profile))?;
//! let mut chat = Chat::new(session, &Default::default())?;
//! let answer = chat.send("Hello!", &Sampling::default(), &mut unobserved)?;
//! println!("{}", answer.text);
//! # Ok::<(), ripple_llama::Error>(())
//! ```
//!
//! What is documented here stays compatible. What is hidden serves the binary, and does not.
//!
//! None of it needs a Cargo feature. `default-features = false` leaves out the command line (`cli`),
//! the server (`server`) and the readers of PDF and office files (`documents`).

#![deny(missing_docs, unsafe_code)]
#![cfg_attr(
    not(feature = "cli"),
    allow(dead_code, unused_imports, reason = "they serve the binary")
)]

mod cache;
mod chat;
mod disk;
#[cfg(feature = "documents")]
mod documents;
mod engine;
mod error;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod eval;
mod event;
mod files;
#[cfg(feature = "cli")]
mod flag_values;
mod llama;
mod models;
mod notice;
mod os;
mod picture;
mod policy;
mod profile;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod server;
mod stats;
mod text;

pub use crate::{
    cache::{format::CacheType, options::Attention},
    chat::{
        Chat,
        ask::Tool,
        message::{Message, Role},
        options::ChatOptions,
    },
    engine::{
        CacheUsage, Completion, Drafting, FinishReason, Prefill, Reading, Session, Settings,
        Timings,
    },
    error::{Error, Result},
    event::{Event, Observer, unobserved},
    llama::{
        Token,
        chat::{Call, Function},
        layers::LayerKind,
        model::Model,
        options::{LoadMode, ModelOptions},
        sampling::Sampling,
        scaling::{RopeScaling, ScalingKind},
    },
    policy::{
        allocation::Allocation,
        budget::{Budget, BudgetOf},
        method::Method,
    },
    profile::{Profile, ProfileOptions},
};

/// For the binary and the tests. None of it is stable.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod internal {
    pub use crate::{
        chat::{
            parts::{Course, Findings},
            sources::Source,
        },
        disk::{DEFAULT_LIMIT as DEFAULT_CACHE_DISK, DiskCache},
        documents::{
            MAX_BYTES as MAX_TEXT_BYTES, ReadAs, folder, open_file, process as parser,
            read_attachment, read_file, read_stream,
        },
        engine::{
            footprint::{Footprint, Scales, memory_at_hand},
            usage::Places,
        },
        files::{check_writable, write_bytes},
        llama::{
            chat::{Inputs as TemplateInputs, Template},
            counts::Counts,
            cpu::check as check_cpu,
            log::{on_abort, set_verbose},
            rpc::{resolve, serve as serve_worker},
            sampling::last_n,
            version as llama_version,
        },
        models::{
            Listed,
            hub::{fetch as fetch_from_hub, list as list_hub},
            locate::{default_model, remember},
            ollama::{find as find_in_ollama, list as list_ollama, owns as is_ollamas},
            projector::beside as projector_beside,
        },
        notice::Notice,
        os::{create_private_folder, has_unread_input, restart_with, split_paths},
        profile::{
            calibration::built_in_text,
            fit::{Workload, load_for},
            perturb::{logits_around_noise, logits_of_trials},
            places::destination as profile_destination,
        },
        stats::{kl, mean, mean_kl, spearman},
        text::Text,
    };
}
