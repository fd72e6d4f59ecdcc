//! Whether a bucket keeps what is deleted.
//!
//! Old versions are left to the owner's lifecycle rule: they may be there to survive this very machine's keys.

use futures_util::future::join;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::client::Client;
use super::server::block_on;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Versioning {
    status: Option<String>,
}

#[derive(Deserialize)]
struct Lifecycle {
    #[serde(rename = "Rule", default)]
    rules: Vec<Rule>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Rule {
    status: String,
    prefix: Option<String>,
    filter: Option<Filter>,
    noncurrent_version_expiration: Option<Expiration>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Filter {
    prefix: Option<String>,
    tag: Option<IgnoredAny>,
    and: Option<IgnoredAny>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Expiration {
    /// A shard has one version, which a rule that spares some would spare for good.
    #[serde(default)]
    newer_noncurrent_versions: u32,
}

impl Rule {
    fn expires_all_under(&self, prefix: &str) -> bool {
        let filter = self.filter.as_ref();
        let own = filter.and_then(|filter| filter.prefix.as_ref()).or(self.prefix.as_ref());
        self.status == "Enabled"
            && own.is_none_or(|own| prefix.starts_with(own))
            && filter.is_none_or(|filter| filter.tag.is_none() && filter.and.is_none())
            && self
                .noncurrent_version_expiration
                .as_ref()
                .is_some_and(|rule| rule.newer_noncurrent_versions == 0)
    }
}

/// Asks only a server that has named a version. If it will not say more, that is taken at its word.
pub fn are_kept(client: &Client) -> bool {
    if !client.server.names_versions() {
        return false;
    }
    let versioning = client.ask::<Versioning>(&[("versioning", "")], "VersioningConfiguration");
    let lifecycle = client.ask::<Lifecycle>(&[("lifecycle", "")], "LifecycleConfiguration");
    let Ok((versioning, lifecycle)) = block_on(async { Ok(join(versioning, lifecycle).await) }) else {
        return true;
    };
    let is_off = versioning.is_ok_and(|versioning| versioning.status.as_deref() != Some("Enabled"));
    let rules = lifecycle.map(|lifecycle| lifecycle.rules).unwrap_or_default();
    !is_off && !rules.iter().any(|rule| rule.expires_all_under(&client.server.prefix))
}

#[test]
fn only_a_rule_that_expires_every_old_version_of_the_disk_counts() {
    let expire =
        "<NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays></NoncurrentVersionExpiration>";
    let counts = |status: &str, rest: &str| {
        let text = format!(
            "<LifecycleConfiguration><Rule><Status>{status}</Status>{rest}</Rule></LifecycleConfiguration>"
        );
        quick_xml::de::from_str::<Lifecycle>(&text).unwrap().rules[0].expires_all_under("pool/a/")
    };
    for filter in ["", "<Filter/>", "<Prefix></Prefix>", "<Filter><Prefix>pool/</Prefix></Filter>"] {
        assert!(counts("Enabled", &format!("{filter}{expire}")), "{filter}");
    }
    for filter in ["<Prefix>logs/</Prefix>", "<Filter><Tag><Key>a</Key><Value>b</Value></Tag></Filter>"] {
        assert!(!counts("Enabled", &format!("{filter}{expire}")), "{filter}");
    }
    assert!(!counts("Disabled", expire) && !counts("Enabled", "<Expiration><Days>1</Days></Expiration>"));
    assert!(!counts("Enabled", &expire.replace("NoncurrentDays", "NewerNoncurrentVersions")));
}
