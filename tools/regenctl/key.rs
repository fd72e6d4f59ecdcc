//! `regenctl key`, the keys of a new pool, and what is said of a locked one.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use regenfs::internal::{
    Asking, Cipher, Done, KeyList, KeyRequest, KeySource, NewKeys, Request, Secret, SlotId, Target, Wrapper,
    text,
};
use serde_json::json;

use crate::cli::{self, KeyCommand};
use crate::consent::Consent;
use crate::fstab;
use crate::output::{Exit, Format, Output, UNEXPECTED, show_recovery_key, table};

/// Shows `secret` if it is a new recovery key.
pub fn show(secret: &Secret, format: Format) -> Result<()> {
    secret.recovery_text().map_or(Ok(()), |key| show_recovery_key(key, format))
}

/// The slots that a key file opens, or `None` if the daemon is too old to tell.
pub fn slots_of_file(list: &KeyList, file: &Path) -> Result<Option<Vec<SlotId>>> {
    let secret = KeySource { file: Some(file.to_owned()), bytes: None, asking: Asking::Nobody }
        .new_secret("--key-file")?;
    Ok(list.slots_opened_by(&secret))
}

/// It needs no key.
pub fn list(target: Target) -> Result<KeyList> {
    target.locked().map_or_else(|| ask(target, KeyRequest::List), Ok)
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

fn add(
    pool: &cli::Pool,
    file: Option<PathBuf>,
    recovery: bool,
    consent: Consent,
    format: Format,
) -> Result<Output> {
    let locations = pool.locations()?;
    // Nobody is to type a new passphrase for a pool that does not open.
    let before = ask(Target::find_whole(&locations)?, KeyRequest::List)?;
    let source = KeySource { file, bytes: None, asking: Asking::Terminal };
    let secret = if recovery { Secret::new_recovery_key() } else { source.new_secret("--new-key-file")? };
    if !recovery && let Some([twin, ..]) = before.slots_opened_by(&secret).as_deref() {
        consent.get(&[format!(
            "this key is already there, as slot {twin}, and will go on opening the pool when that slot is removed"
        )])?;
    }
    show(&secret, format)?;
    let list = ask(Target::find(&locations)?, KeyRequest::Add(Wrapper::of(&secret)))?;
    let slot = list.slots.last().context(UNEXPECTED)?.slot;
    let mut output = describe(&list, format!("Added the key as slot {slot}.\n"));
    output.json["slot"] = slot.into();
    Ok(output)
}

fn remove(pool: PathBuf, slot: SlotId, consent: Consent) -> Result<Output> {
    let locations = cli::locations(&[pool])?;
    let before = list(Target::find_whole(&locations)?)?;
    let needs_the_slot =
        |file: &PathBuf| slots_of_file(&before, file).is_ok_and(|slots| slots == Some(vec![slot]));
    if let Some(file) = fstab::key_files().into_iter().find(needs_the_slot)
        && before.slots.len() > 1
    {
        consent.get(&[format!(
            "fstab mounts the pool with {}, which will open it no more; put another key there before the next boot",
            text::path(&file)
        )])?;
    }
    let list = ask(Target::find(&locations)?, KeyRequest::Remove(slot))?;
    let left = text::count(list.slots.len(), "key");
    Ok(describe(&list, format!("Removed slot {slot}, which leaves {left}.\n")))
}

pub fn run(command: KeyCommand, consent: Consent, format: Format) -> Result<Output> {
    match command {
        KeyCommand::Add { pool, new_key_file, recovery } => {
            add(&pool, new_key_file, recovery, consent, format)
        }
        KeyCommand::Remove { pool, slot } => remove(pool, slot, consent),
        KeyCommand::List(pool) => {
            let list = list(Target::find(&pool.locations()?)?)?;
            let mut rows = vec![["SLOT", "KIND", "ADDED"].map(String::from).to_vec()];
            for slot in &list.slots {
                let added = jiff::Timestamp::from_second(slot.created_unix).unwrap_or_default();
                rows.push(vec![slot.slot.to_string(), slot.kind.to_string(), added.to_string()]);
            }
            Ok(describe(&list, table(&rows)))
        }
    }
}
