//! From flags to a model, its profile, a session and the user's text.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use ripple_llama::{
    Error, Method, Model, ModelOptions, Profile, ProfileOptions, Session, Settings,
    internal::{self, Workload},
};

use super::{
    model_args::ModelArgs,
    terminal::{self, Display},
};

/// The model's file. If the user named none, says which was taken.
pub fn locate(args: &ModelArgs, with_projector: bool) -> Result<PathBuf> {
    let from_variable = std::env::var_os("LLAMA_ARG_MODEL").map(PathBuf::from) == args.model;
    let typed = args.path.as_ref().or(args.model.as_ref().filter(|_| !from_variable));
    let (path, reason) = match (typed, &args.hf_repo, &args.model) {
        (Some(path), ..) => (path.clone(), None),
        (None, Some(repo), _) => {
            let mut display = Display::new("downloading");
            let path = internal::fetch_from_hub(
                repo,
                args.hf_file.as_deref(),
                with_projector,
                args.offline,
                &mut |event| display.show(event),
            )?;
            (path, Some("from the hub"))
        }
        (None, None, Some(path)) => (path.clone(), Some("from LLAMA_ARG_MODEL")),
        (None, None, None) => {
            internal::default_model(Path::new(".")).map(|(path, why)| (path, Some(why)))?
        }
    };
    reason.inspect(|reason| terminal::notice(&format_args!("using {}, {reason}", path.display())));
    match path.to_str().and_then(|name| name.strip_prefix("ollama:")) {
        Some(name) => Ok(internal::find_in_ollama(name)?),
        None if !path.exists() && internal::find_in_ollama(&path.to_string_lossy()).is_ok() => {
            bail!(
                "{0} does not exist; for Ollama's model of that name, give ollama:{0}",
                path.display()
            )
        }
        None => Ok(path),
    }
}

/// The model of a command that makes no drafts, and sees no pictures.
pub fn model(args: &ModelArgs, workload: &Workload<'_>) -> Result<Model> {
    let mut options = args.options();
    options.mtp = Some(false);
    load(args, &locate(args, false)?, &options, workload)
}

pub fn load(
    args: &ModelArgs,
    path: &Path,
    options: &ModelOptions,
    workload: &Workload<'_>,
) -> Result<Model> {
    let offload = &args.offload;
    // A projector is loaded later, and then needs its room.
    let projector = options
        .mmproj
        .iter()
        .filter(|_| !options.no_mmproj_offload)
        .flat_map(|file| file.metadata());
    let margin = ((offload.fit_target as usize) << 20)
        + projector.map(|file| file.len() as usize).sum::<usize>();
    let model = match internal::load_for(path, options, workload, margin) {
        Err(Error::File { path, problem, .. })
            if internal::is_ollamas(&path)
                && !problem.contains("-ngl")
                && !problem.contains("; check ") =>
        {
            let cause = problem.rsplit_once("; ").map_or(&*problem, |(cause, _)| cause);
            bail!(
                "Ollama's file {cause}. Some of its models load only in Ollama's own engine; give a GGUF file of this one, or -hf USER/REPO"
            )
        }
        model => model?,
    };
    let all = model.layer_kinds().len() + 1;
    match (offload.gpu_layers.0, model.offloaded_layers()) {
        (Some(1..), None) if offload.device.is_none() => terminal::notice(
            &"-ngl has no effect: no GPU was found, or this build has none (see --features cuda, metal, vulkan and rocm); running on the CPU",
        ),
        (None, Some(layers)) if layers < all => terminal::notice(&format_args!(
            "{layers} of {all} layers fit on the GPUs and workers; lower -c, --budget or --fit-target for more"
        )),
        _ => {}
    }
    if offload.split_mode == "row" && model.offloaded_layers().is_some() {
        terminal::notice(
            &"this llama.cpp cannot split rows over these devices, so -sm row splits layers",
        );
    }
    if model.lock_failed() {
        terminal::notice(&"the weights could not be locked in memory; raise ulimit -l");
    }
    let falls_back = workload.may_be_stock && !workload.settings.stock;
    if let Some(obstacle) = model.obstacle().filter(|_| falls_back) {
        terminal::notice(&format_args!(
            "this model {obstacle}, so it runs on llama.cpp's own cache, with no budget; -c sets that cache's size"
        ));
    }
    Ok(model)
}

/// The workload of a command that compares `settings` with a whole cache of `tokens` tokens. All
/// contenders then have the same layers on the same devices.
pub fn whole_cache(mut settings: Settings, tokens: Option<usize>) -> Workload<'static> {
    (settings.method, settings.recall) = (Method::Full, None);
    settings.context = settings.context.or(tokens);
    Workload { settings, may_be_stock: false, sessions: 1, profile: None }
}

pub fn profiling(options: &ProfileOptions) -> Workload<'static> {
    whole_cache(Settings::default(), Some(options.prefix))
}

/// The profile for sessions with these `settings`: the one that was `named`, else the model's own. One is
/// measured only if they cannot do without.
pub fn profile<'a>(
    model: &Model,
    args: &ModelArgs,
    named: Option<&Path>,
    settings: impl IntoIterator<Item = &'a Settings> + Clone,
) -> Result<Option<Profile>> {
    let any = |test: fn(&Settings) -> bool| settings.clone().into_iter().any(test);
    if named.is_some() || any(Settings::requires_profile) {
        // Whatever else is wrong with the settings should not wait for a profile to be measured.
        settings.clone().into_iter().try_for_each(|settings| Session::check(model, settings))?;
        return own_profile(model, args, named).map(Some);
    }
    Ok(if any(Settings::needs_profile) { Profile::find(model)? } else { None })
}

/// The profile at `named`, else the one that is found, else one that is measured now.
pub fn own_profile(model: &Model, args: &ModelArgs, named: Option<&Path>) -> Result<Profile> {
    if let Some(path) = named {
        return Ok(Profile::load(path, model)?);
    } else if let Some(profile) = Profile::find(model)? {
        return Ok(profile);
    }
    terminal::notice(&format_args!(
        "{} has no profile yet, and what you asked for needs one; measuring it now, once",
        model.path().display()
    ));
    measure(model, &profile_options(args), None)
}

fn profile_options(args: &ModelArgs) -> ProfileOptions {
    let mut options = ProfileOptions::default();
    (options.threads, options.attention) = (args.threads(), args.attention());
    options
}

/// Profiles `model`, and writes the result to `output` or where it will be found.
pub fn measure(model: &Model, options: &ProfileOptions, output: Option<&Path>) -> Result<Profile> {
    let path = match output {
        Some(path) => internal::check_writable(path).map(|()| path.to_owned())?,
        None if model.is_changed() => bail!(
            "a model's own profile is measured without --lora, --override-kv and the RoPE flags; run \
             profile without them, or give it -o FILE and use that with --profile"
        ),
        None => internal::profile_destination(model)?,
    };
    let time = terminal::roughly(Profile::estimate(model, options)?);
    terminal::notice(&format_args!("profiling takes {time} on this machine"));
    let (mut display, replaces) = (Display::new("profiling"), path.is_file());
    let profile = Profile::measure(model, options, &mut |event| display.show(event))?;
    drop(display);
    profile.save(&path)?;
    internal::remember(model.path());
    let older = if replaces { ", in place of the older one" } else { "" };
    terminal::notice(&format_args!("wrote {}{older}", path.display()));
    Ok(profile)
}

/// A session that has passed on its notices.
pub fn announced(model: &Model, settings: &Settings, profile: Option<&Profile>) -> Result<Session> {
    let mut session = Session::new(model, settings, profile)?;
    session.tell(&mut terminal::notices_only);
    Ok(session)
}
