//! Layers on two workers on loopback.

use std::{io::Read, net::TcpListener};

use ripple_llama::{Attention, Budget, CacheType, Method, Profile, internal::mean_kl, unobserved};

use crate::support::*;

#[test]
fn profile_eviction_and_recall_match_a_local_run() {
    let workers = [worker(), worker()];
    for (name, cache_type) in [
        ("tiny-llama", CacheType::F16),
        ("tiny-gemma4", CacheType::F16),
        ("tiny-phi3", CacheType::Q8_0),
    ] {
        let addresses = workers.iter().map(|worker| worker.address.clone()).collect();
        let models = [load(name), spread(name, addresses, None)];
        let mut options = quick_options();
        (options.attention, options.threads) = (STORES[1], Some(1));
        let profiles = models
            .each_ref()
            .map(|model| Profile::measure(model, &options, &mut unobserved).unwrap());
        for layer in 0..models[0].layer_kinds().len() {
            let [local, remote] =
                profiles.each_ref().map(|profile| profile.sensitivity(layer).unwrap_or(0.0));
            assert!(
                (local - remote).abs() <= 1e-3 * local,
                "{name}, layer {layer}: {local} and {remote}"
            );
        }

        for method in [Method::Auto, Method::H2o, Method::KeyDiff] {
            let [local, remote] = models.each_ref().map(|model| {
                let text = tokens(model, 480);
                let mut session = evicting(model, &profiles[0], 100, |s| {
                    // With recall, a worker's rows go to the kernel.
                    let attention =
                        if method == Method::Auto { Attention::Auto } else { STORES[1] };
                    (s.method, s.attention, s.threads) = (method, attention, Some(1));
                    [s.key_type, s.value_type] = [cache_type; 2];
                });
                read(&mut session, &text[..400]);
                text[400..440].iter().for_each(|&token| session.step(token).unwrap());
                read(&mut session, &text[..460]);
                (session.backend(), session.kept(), session.feed(&text[460..]).unwrap())
            });
            // Two layers are too few for llama.cpp to give the second worker any.
            let used = workers.iter().filter(|worker| remote.0.contains(&worker.address)).count();
            let expected = if name == "tiny-phi3" { 1 } else { 2 };
            assert_eq!(used, if method == Method::Auto { 0 } else { expected }, "{}", remote.0);
            let (same, kl) = (overlap(&local.1, &remote.1), mean_kl(&local.2, &remote.2));
            assert!(same > 0.999 && kl < 1e-6, "{name}, {method}: {same}, {kl}");
        }
    }
}

#[test]
fn some_layers_can_stay_on_the_kernel() {
    let worker = worker();
    let model = spread("tiny-llama", vec![worker.address.clone()], Some(3));
    crate::stock::assert_matches_stock(&model, 1e-4, |s| s.threads = Some(1));
    let mut session =
        evicting(&model, &quick_profile(&load("tiny-llama")), 100, |s| s.threads = Some(1));
    read(&mut session, &tokens(&model, 50));
    let backend = session.backend();
    assert!(backend.contains("RPC") && !backend.starts_with("ggml on RPC"), "{backend}");
    // All go there once they outgrow the budget.
    session.complete(&tokens(&model, 400), &exactly(20), &mut unobserved).unwrap();
    assert!(!session.backend().contains("RPC") && session.usage().device_bytes == 0);
    assert!(session.notices().iter().any(|notice| notice.to_string().contains("a worker cannot")));
    assert_eq!(session.usage().rows.iter().sum::<usize>(), 312);
}

#[test]
fn a_worker_that_cannot_be_used_is_named() {
    let sandbox = Sandbox::profiled("tiny-llama");
    let bind = || TcpListener::bind("127.0.0.1:0").unwrap();
    let (closed, silent) = (bind().local_addr().unwrap().to_string(), bind());
    sandbox
        .run(&format!("run -p hi --rpc {closed}"))
        .fails(1, &[&closed, "refused", "ripple-llama worker"]);
    let address = silent.local_addr().unwrap().to_string();
    sandbox.run(&format!("run -p hi --rpc {address}")).fails(1, &[&address, "does not answer"]);
    sandbox.run("run -p hi --rpc no-port").fails(1, &["no-port"]);
    sandbox
        .run(&format!("worker --port {}", silent.local_addr().unwrap().port()))
        .fails(1, &[&address, "in use"]);
}

#[test]
fn a_worker_that_dies_in_mid_answer_is_named() {
    let (sandbox, lives, dies) = (Sandbox::profiled("tiny-llama"), worker(), worker());
    let lost = dies.address.clone();
    let line = format!("run -p hi -t 1 --ignore-eos --rpc {},{lost} </dev/null", lives.address);
    let mut child = sandbox.command("", &line).spawn().unwrap();
    child.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    drop(dies);
    let output = child.wait_with_output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1), "{message}");
    assert!(message.contains(&format!("lost the worker {lost};")), "{message}");
}

#[test]
fn a_session_goes_on_when_another_frees_its_memory_on_the_same_worker() {
    let worker = worker();
    let model = spread("tiny-llama", vec![worker.address.clone()], None);
    let text = tokens(&model, 40);
    let [mut calm, mut disturbed, mut other] =
        [(); 3].map(|()| session(&model, None, |s| s.budget = Budget::Share(1.0)));
    read(&mut other, &text);
    for session in [&mut calm, &mut disturbed] {
        read(session, &text);
        (65..68).for_each(|token| session.step(token).unwrap());
    }
    other.clear().unwrap();
    disturbed.step(68).unwrap();
    calm.step(68).unwrap();
    assert_eq!(disturbed.logits(), calm.logits());
}

#[test]
fn layers_that_share_a_cache_count_as_being_on_a_worker() {
    let (worker, sandbox) = (worker(), Sandbox::with("tiny-gemma4"));
    let line = format!("run model.gguf -p hi -n 1 --stock -ngl 2 --rpc {}", worker.address);
    assert_eq!(sandbox.run(&line).ok().err, "");
}

#[cfg(target_os = "linux")]
#[test]
fn a_worker_and_its_client_spin_briefly_unless_the_user_has_chosen() {
    let (worker, sandbox) = (worker(), Sandbox::with("tiny-llama"));
    let spins = |one: &Listening| {
        let all = std::fs::read_to_string(format!("/proc/{}/environ", one.process.id())).unwrap();
        all.split('\0').find_map(|pair| Some(pair.strip_prefix("GOMP_SPINCOUNT=")?.to_owned()))
    };
    let client = Listening::start(&sandbox, &format!("serve --rpc {}", worker.address));
    assert_eq!([spins(&worker).unwrap(), spins(&client).unwrap()], ["10000"; 2]);
    assert_eq!(spins(&Listening::start(&sandbox, "serve")), None);
    let chosen = Listening::start_after(&sandbox, "export OMP_WAIT_POLICY=active", "worker");
    assert_eq!(spins(&chosen), None);
}
