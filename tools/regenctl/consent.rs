//! Saying what a command will cost before it goes on. A person is asked, and a script is warned.

use std::io::{IsTerminal, stderr, stdin};

use anyhow::{Result, bail};
use regenfs::internal::warnings;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Consent {
    Asked,
    /// By a flag, or by there being nobody to ask.
    Given,
}

impl Consent {
    pub fn here(is_flagged: bool) -> Consent {
        if !is_flagged && stdin().is_terminal() && stderr().is_terminal() {
            Consent::Asked
        } else {
            Consent::Given
        }
    }

    /// Fails unless the command is to go on. What has been accepted is not asked about again.
    pub fn get(self, costs: &[String]) -> Result<()> {
        let known = warnings::given();
        let news: Vec<&String> = costs.iter().filter(|cost| !known.contains(cost)).collect();
        if news.is_empty() {
            return Ok(());
        }
        news.iter().for_each(|cost| log::warn!("{cost}"));
        if self == Consent::Given {
            return Ok(());
        }
        eprint!("Go on? [y/N] ");
        let mut answer = String::new();
        if stdin().read_line(&mut answer).is_err()
            || !["y", "yes"].contains(&&*answer.trim().to_ascii_lowercase())
        {
            bail!("nothing was changed; answer y, or add --yes, to go on");
        }
        Ok(())
    }
}
