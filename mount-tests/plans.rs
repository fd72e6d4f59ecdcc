//! Help in choosing a layout.

use serde_json::Value;

use crate::support::*;

fn plan(words: &str) -> Value {
    regenctl(format!("plan --json {words}").split(' ')).exits(0)
}

fn hours(plan: &Value, name: &str) -> f64 {
    let code = plan["codes"].as_array().unwrap().iter().find(|code| code["name"] == name).unwrap();
    code["rebuild_hours"].as_f64().unwrap()
}

#[test]
fn spare_space_turns_the_saving_of_a_code_into_hours() {
    let onto_one = plan("--disks 6 --disk-size 20T");
    let streaming = (20u64 << 40) as f64 / 200e6 / 3600.0;
    assert!(["clay", "less"].iter().all(|code| (hours(&onto_one, code) / streaming - 1.0).abs() < 1e-6));
    let onto_all = plan("--disks 12 --data 4 --spare-space 1 --disk-size 20T");
    assert!((2.7..3.5).contains(&(streaming / hours(&onto_all, "clay"))));
    assert!((1.2..1.43).contains(&(hours(&onto_all, "rs") / hours(&onto_all, "clay"))));
    assert_eq!(onto_all["cut_set_bound"], 2.5);
    assert!(plan("--disks 6")["codes"][0]["rebuild_hours"].is_null());
}

#[test]
fn each_layout_that_is_shown_can_be_created() {
    for disks in [2, 3, 5, 8, 24] {
        let layouts = plan(&format!("--disks {disks} --disk-size 4T"))["layouts"].as_array().unwrap().clone();
        assert!(layouts.len() >= (disks - 1).min(3) && layouts.len() <= 6, "{layouts:?}");
        for layout in layouts {
            let flags = format!(
                "--data {} --parity {} --spare-space {}",
                layout["data"], layout["parity"], layout["spare_space"]
            );
            let status = Pool::new(disks, &flags).status();
            assert_eq!((&status["code"], &status["can_lose"]), (&layout["code"], &layout["can_lose"]));
        }
    }
    regenctl("plan --disks 1".split(' ')).refuses(1, &["at least 2 disks"]);
    regenctl("plan --disks 6 --spare-space 5".split(' ')).refuses(1, &["hold less space back"]);
    regenctl("plan --disks 6 --data 4 --spare-space 1".split(' ')).refuses(1, &["--data 3 --parity 2 fits"]);
}

#[test]
fn create_says_when_its_default_is_unwise() {
    for (disks, flags, is_unwise) in
        [(24, "", true), (24, "--data 22", false), (24, "--parity 4", false), (12, "", false)]
    {
        let pool = Pool::blank(disks);
        let ran = run(pool.command(REGENCTL, &format!("create {flags}")).args(&pool.disks));
        assert_eq!((ran.code, ran.stderr.contains("22+2 is unwise")), (0, is_unwise), "{}", ran.stderr);
    }
}
