//! Handing a message to sendmail or curl. Secrets go by standard input, where no other user sees them.

use std::io::{ErrorKind, Read, Seek, Write};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use regenfs::internal::text;
use rustix::fs::{MemfdFlags, memfd_create};

use super::config::{Destination, Webhook};
use super::message::Message;

/// The daemon gives a hook twice as long.
const PATIENCE: Duration = Duration::from_secs(30);

/// Side by side, so that one which hangs holds up no other.
pub fn send_all(letters: &[(&Destination, Message)]) -> Vec<Result<()>> {
    let send = |(destination, message): &(&Destination, Message)| match destination {
        Destination::Mail(address) => mail(address, message),
        Destination::Web(hook) => post(hook, message),
    };
    std::thread::scope(|scope| {
        let threads = Vec::from_iter(letters.iter().map(|letter| scope.spawn(move || send(letter))));
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|_| Err(anyhow!("it has crashed"))))
            .collect()
    })
}

fn mail(address: &str, message: &Message) -> Result<()> {
    let Message { title, body, .. } = message;
    let letter = format!(
        "To: {address}\nSubject: {title}\nAuto-Submitted: auto-generated\nMIME-Version: 1.0\n\
         Content-Type: text/plain; charset=utf-8\nContent-Transfer-Encoding: 8bit\n\n{body}"
    );
    run("sendmail", &["-i", "--", address], &letter, "a mail program such as msmtp-mta").map(drop)
}

fn post(hook: &Webhook, message: &Message) -> Result<()> {
    let Message { title, body, is_urgent } = message;
    let (kind, data) = match &hook.json_field {
        Some(field) => {
            ("application/json", serde_json::json!({ field: format!("{title}\n{body}") }).to_string())
        }
        None => ("text/plain; charset=utf-8", body.clone()),
    };
    let mut options = vec![("url", hook.url.clone()), ("data-raw", data)];
    options.extend(
        [format!("Content-Type: {kind}"), format!("Title: {title}")].map(|header| ("header", header)),
    );
    options.extend(is_urgent.then(|| ("header", "Priority: high".to_owned())));
    options.extend(hook.token.iter().map(|token| ("header", format!("Authorization: Bearer {token}"))));
    let line = |(name, value): (&str, String)| {
        format!("{name} = \"{}\"\n", value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
    };
    // curl takes a redirection for a success, though nothing has been delivered. So the code is looked at here.
    let flags =
        ["-q", "-sS", "--globoff", "--output", "/dev/null", "--write-out", "%{http_code}", "--config", "-"];
    match run("curl", &flags, &options.into_iter().map(line).collect::<String>(), "curl")? {
        code if code.starts_with('2') => Ok(()),
        code => bail!("the server answers with HTTP status {code}; look at the url, and at any token"),
    }
}

/// Gives the first line of its output.
fn run(program: &str, flags: &[&str], input: &str, package: &str) -> Result<String> {
    let in_memory = || memfd_create("notify", MemfdFlags::CLOEXEC).map(std::fs::File::from);
    let (mut stdin, mut output) = (in_memory()?, in_memory()?);
    stdin.write_all(input.as_bytes())?;
    stdin.rewind()?;
    let mut command = Command::new(program);
    // mount(8) gives its helpers no PATH.
    command.env("PATH", std::env::var("PATH").unwrap_or("/usr/bin:/bin".to_owned()) + ":/usr/sbin:/sbin");
    command.args(flags).stdin(stdin).stdout(Stdio::from(output.try_clone()?)).stderr(output.try_clone()?);
    let mut child = match command.spawn() {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!("there is no {program}; install {package}")
        }
        spawned => spawned?,
    };
    let deadline = Instant::now() + PATIENCE;
    while child.try_wait()?.is_none() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(20));
    }
    child.kill()?;
    let (exit, mut said) = (child.wait()?, Vec::new());
    output.rewind()?;
    output.take(500).read_to_end(&mut said)?;
    let said = text::plain(said.split(|&byte| byte == b'\n').next().unwrap_or_default());
    match exit.code() {
        Some(0) => Ok(said),
        None => bail!("{program} has not ended in {} s", PATIENCE.as_secs()),
        Some(code) => bail!("{program} has failed with {code}: {said}"),
    }
}
