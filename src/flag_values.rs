//! The values of the command line's flags, for types that know nothing of it.

use clap::{ValueEnum, builder::PossibleValue};

use crate::policy::{allocation::Allocation, budget::BudgetOf, method::Method};

macro_rules! values {
    ($kind:ty: $($variant:ident $help:literal)*) => {
        impl ValueEnum for $kind {
            fn value_variants<'a>() -> &'a [Self] {
                &[$(Self::$variant),*]
            }

            fn to_possible_value(&self) -> Option<PossibleValue> {
                let help = match self { $(Self::$variant => $help),* };
                Some(PossibleValue::new(format!("{self:?}").to_lowercase()).help(help))
            }
        }
    };
}

values! { Method:
    Auto "Budgets by sensitivity, bounded memory and recall"
    RippleKv "SnapKV's scores, with budgets by sensitivity"
    SnapKv "Pooled attention of the last 64 tokens"
    PyramidKv "SnapKV's scores, with budgets that shrink with depth"
    H2o "Attention received from all tokens"
    StreamingLlm "The first 4 tokens and the latest"
    Tova "Attention of the last token"
    KeyDiff "The keys least like the others"
    Full "Keep everything"
}

values! { Allocation:
    Ripple "By sensitivity, on the paper's curve"
    Tuned "By sensitivity, on the curve that did best when the model was profiled"
    Uniform "The same for every layer"
    Pyramid "Most to the first layer and least to the last, as in PyramidKV"
    Local "The paper's ablation: its curve, on the change in each layer's own attention output"
}

values! { BudgetOf:
    Context "The cache that llama.cpp would allocate for the context"
    Prompt "The prompt, as in papers"
}
