//! What a drive says of its own health, by smartctl.

use std::io::Read;
use std::process::Command;
use std::sync::mpsc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::SECRET_VARIABLES;
use super::hardware::{DriveName, words};
use crate::base::children;

const ANSWERS_WITHIN: Duration = Duration::from_secs(30);
const MAX_OUTPUT: u64 = 1 << 20;
/// The numbers of ATA's attributes.
const REALLOCATED: u64 = 5;
const PENDING: u64 = 197;
/// In degrees Celsius. Makers rate hard disks up to 60 or 65, and flash up to 70.
const HOT_DISK: i64 = 60;
const HOT_FLASH: i64 = 70;

/// These fields are the JSON of `regenctl status`. What a drive does not tell is `None`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Smart {
    pub time_unix: i64,
    /// By the drive's own judgement.
    pub healthy: Option<bool>,
    pub temperature_celsius: Option<i64>,
    pub hot: bool,
    pub reallocated_sectors: Option<u64>,
    pub pending_sectors: Option<u64>,
    /// What an NVMe drive has in their place.
    pub media_errors: Option<u64>,
}

fn parse(device: &str, output: &[u8], time_unix: i64) -> Option<(DriveName, Smart)> {
    let all: Value = serde_json::from_slice(output).ok()?;
    let attribute = |id: u64| {
        let row = all["ata_smart_attributes"]["table"].as_array()?.iter().find(|row| row["id"] == id)?;
        // Some drives keep other counts in the upper bytes, which the text leaves out.
        let shown = row["raw"]["string"].as_str().and_then(|text| text.split(' ').next()?.parse().ok());
        shown.or(row["raw"]["value"].as_u64())
    };
    let temperature = all["temperature"]["current"].as_i64();
    let is_flash = all["rotation_rate"] == 0 || all["device"]["protocol"] == "NVMe";
    let smart = Smart {
        time_unix,
        healthy: all["smart_status"]["passed"].as_bool(),
        temperature_celsius: temperature,
        hot: temperature >= Some(if is_flash { HOT_FLASH } else { HOT_DISK }),
        reallocated_sectors: attribute(REALLOCATED).or(all["scsi_grown_defect_list"].as_u64()),
        pending_sectors: attribute(PENDING),
        media_errors: all["nvme_smart_health_information_log"]["media_errors"].as_u64(),
    };
    let word = |key: &str| words(all[key].as_str()?.as_bytes());
    let name =
        DriveName { device: device.to_owned(), model: word("model_name"), serial: word("serial_number") };
    // A drive that sleeps, or has no SMART, gives an answer without any of it.
    if smart == (Smart { time_unix, ..Smart::default() }) { None } else { Some((name, smart)) }
}

/// `None` without smartctl or the right to use it, and while the drive sleeps.
pub fn ask(device: &str, time_unix: i64) -> Option<(DriveName, Smart)> {
    let mut command = Command::new("smartctl");
    command.args(["--json", "-n", "standby", "-i", "-H", "-A", device]);
    // mount(8) gives its helpers no PATH.
    let path = std::env::var("PATH").unwrap_or("/usr/bin".to_owned());
    command.env("PATH", format!("{path}:/usr/local/sbin:/usr/sbin:/sbin"));
    SECRET_VARIABLES.iter().for_each(|name| _ = command.env_remove(name));
    let (_running, pipes) = children::attend(command).ok()?;
    let (sender, output) = mpsc::channel();
    let read = move || {
        let mut bytes = Vec::new();
        _ = pipes.output.take(MAX_OUTPUT).read_to_end(&mut bytes);
        _ = sender.send(bytes);
    };
    std::thread::Builder::new().name("smartctl".to_owned()).spawn(read).ok()?;
    parse(device, &output.recv_timeout(ANSWERS_WITHIN).ok()?, time_unix)
}

#[test]
fn ata_scsi_and_nvme_are_read_and_a_sleeping_drive_is_no_news() {
    let read = |json: &str| {
        let (_, smart) = parse("/dev/sda", json.as_bytes(), 0)?;
        Some((
            smart.healthy,
            smart.hot,
            [smart.reallocated_sectors, smart.pending_sectors, smart.media_errors],
        ))
    };
    let ata = r#"{"smart_status": {"passed": true}, "temperature": {"current": 61}, "rotation_rate": 7200, "ata_smart_attributes":
        {"table": [{"id": 5, "raw": {"value": 8589934600, "string": "8 (2 0)"}}, {"id": 197, "raw": {"value": 3}}]}}"#;
    assert_eq!(read(ata), Some((Some(true), true, [Some(8), Some(3), None])));
    let nvme = r#"{"device": {"protocol": "NVMe"}, "smart_status": {"passed": false}, "temperature": {"current": 61},
        "nvme_smart_health_information_log": {"media_errors": 2}}"#;
    assert_eq!(read(nvme), Some((Some(false), false, [None, None, Some(2)])));
    assert_eq!(read(r#"{"scsi_grown_defect_list": 4}"#), Some((None, false, [Some(4), None, None])));
    for other in [
        r#"{"smartctl": {"messages": [{"string": "Device is in STANDBY mode"}], "exit_status": 2}}"#,
        "[]",
        "no",
    ] {
        assert_eq!(read(other), None);
    }
}
