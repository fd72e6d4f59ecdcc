//! `regenctl key`, the keys of a new pool, and what is said of a locked one.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use regenfs::internal::{
    Asking, Cipher, Done, KeyList, KeyRequest, KeySource, NewKeys, Request, Secret, Target, Wrapper, text,
};
use serde_json::json;

use crate::cli::{self, KeyCommand};
use crate::output::{Exit, Output, UNEXPECTED, table};

/// Puts a new recovery key into what a command prints.
pub fn show_recovery_key(secret: &Secret, output: &mut Output) {
    if let Some(key) = secret.recovery_text() {
        output.text += &format!(
            "\nRecovery key: {key}\nIt opens the pool as a passphrase does, and is shown only now. Keep it away from this machine.\n"
        );
        output.json["recovery_key"] = key.into();
    }
}

/// The slots of a new pool, and its recovery key.
pub fn for_new_pool(source: &KeySource) -> Result<(NewKeys, Secret)> {
    let (first, recovery) = (source.new_secret("--key-file")?, Secret::new_recovery_key());
    let slots = vec![Wrapper::of(&first), Wrapper::of(&recovery)];
    Ok((NewKeys { cipher: Cipher::for_this_machine(), slots }, recovery))
}

pub fn locked_status(list: &KeyList) -> Output {
    let next = "mount it, or give this command --unlock or --key-file FILE";
    Output {
        text: format!("The pool {} is encrypted, and locked.\nNext: {next}\n", list.pool),
        json: json!({ "pool": list.pool, "state": "locked", "encrypted": true, "mountpoint": null, "next": next }),
        exit: Exit::Failed,
    }
}

fn ask(target: Target, request: KeyRequest) -> Result<KeyList> {
    let Done::Keys(list) = target.ask(&Request::Keys(request), &mut |_| {})? else { bail!(UNEXPECTED) };
    Ok(list)
}

fn describe(list: &KeyList, text: String) -> Output {
    Output {
        text,
        json: json!({ "pool": list.pool, "cipher": list.cipher, "slots": list.slots }),
        exit: Exit::Done,
    }
}

fn add(pool: &cli::Pool, file: Option<PathBuf>, recovery: bool) -> Result<Output> {
    let locations = pool.locations()?;
    // Nobody is to type a new passphrase for a pool that does not open.
    ask(Target::find(&locations)?, KeyRequest::List)?;
    let source = KeySource { file, asking: Asking::Terminal };
    let secret = if recovery { Secret::new_recovery_key() } else { source.new_secret("--new-key-file")? };
    let wrapper = Wrapper::of(&secret);
    let list = ask(Target::find(&locations)?, KeyRequest::Add(wrapper))?;
    let slot = list.slots.last().context(UNEXPECTED)?.slot;
    let mut output = describe(&list, format!("Added the key as slot {slot}.\n"));
    output.json["slot"] = slot.into();
    show_recovery_key(&secret, &mut output);
    Ok(output)
}

pub fn run(command: KeyCommand) -> Result<Output> {
    match command {
        KeyCommand::Add { pool, new_key_file, recovery } => add(&pool, new_key_file, recovery),
        KeyCommand::Remove { pool, slot } => {
            let list = ask(Target::find(&cli::locations(&[pool])?)?, KeyRequest::Remove(slot))?;
            for disk in &list.away {
                log::warn!("{disk} is away, and whoever has it and the removed key can still read the pool");
            }
            let left = text::count(list.slots.len(), "key");
            Ok(describe(&list, format!("Removed slot {slot}, which leaves {left}.\n")))
        }
        KeyCommand::List(pool) => {
            let target = Target::find(&pool.locations()?)?;
            let list = target.locked().map_or_else(|| ask(target, KeyRequest::List), Ok)?;
            let mut rows = vec![["SLOT", "KIND", "ADDED"].map(String::from).to_vec()];
            for slot in &list.slots {
                let added = jiff::Timestamp::from_second(slot.created_unix).unwrap_or_default();
                rows.push(vec![slot.slot.to_string(), slot.kind.to_string(), added.to_string()]);
            }
            Ok(describe(&list, table(&rows)))
        }
    }
}
