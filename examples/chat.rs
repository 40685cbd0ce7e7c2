//! Asks a model each question in turn. It uses the model's profile, if `ripple-llama profile` or
//! `Profile::measure` has made one.
//!
//!     cargo run --release --example chat -- model.gguf "Name a river." "How long is it?"

use std::{error::Error, io::Write, ops::ControlFlow};

use ripple_llama::{Budget, Chat, Event, Model, Profile, Sampling, Session, Settings};

fn main() -> Result<(), Box<dyn Error>> {
    let mut arguments = std::env::args().skip(1);
    let model = Model::load(arguments.next().ok_or("give a GGUF file")?, &Default::default())?;
    let profile = Profile::find(&model)?;

    let mut settings = Settings::default();
    settings.budget = Budget::Share(0.1);
    let mut chat =
        Chat::new(Session::new(&model, &settings, profile.as_ref())?, &Default::default())?;

    let mut print = |event: Event<'_>| {
        match event {
            Event::Text(text) => print!("{text}"),
            Event::Notice(notice) => eprintln!("{notice}"),
            _ => {}
        }
        std::io::stdout().flush().map_or(ControlFlow::Break(()), ControlFlow::Continue)
    };
    for question in arguments {
        chat.send(&question, &Sampling::greedy(100), &mut print)?;
        let usage = chat.session().usage();
        println!("\n[KV cache: {} of {} bytes]", usage.bytes, usage.full_bytes);
    }
    Ok(())
}
