//! What people type and write down.

use std::fs;

use super::*;

#[test]
fn the_variables_and_files_of_the_aws_tools_lead_to_the_bucket() {
    let provider = Provider::start();
    let pool = blank(&provider, 1, 2);
    pool.set_credentials("");
    fs::create_dir(pool.root.join(".aws")).unwrap();
    fs::write(
        pool.root.join(".aws/credentials"),
        "[work]\naws_access_key_id = wörk id\naws_secret_access_key = \"a #b\n",
    )
    .unwrap();
    let mut create = pool.command(REGENCTL, "create s3://b0/p d1");
    create
        .env("AWS_ENDPOINT_URL", format!("{}/general", provider.url))
        .env("AWS_ENDPOINT_URL_S3", &provider.url);
    create.env("AWS_ALLOW_HTTP", "true").env("AWS_DEFAULT_REGION", "eu-west-1");
    run(create.env("AWS_PROFILE", "play")).refuses(1, &["its AWS profile is in neither"]);
    run(create.env("AWS_PROFILE", "work")).exits(0);
    for request in provider.requests(|_| true) {
        let signed = request.header("authorization");
        assert!(
            request.bucket() == "b0" && signed.contains("=wörk id/") && signed.contains("/eu-west-1/"),
            "{request:?}"
        );
    }
}

#[test]
fn a_mistyped_url_makes_no_directory() {
    let pool = Pool::new(2, "");
    let before = fs::read_dir(&pool.root).unwrap().count();
    for words in [
        "create s3:/a/p s3:/b/p",
        "add d0 --disk b2://a/p",
        "rebuild d0 --disk d1 --onto https://127.0.0.1/a",
    ] {
        pool.ctl(words).refuses(1, &["s3://BUCKET/PREFIX"]);
    }
    pool.regenfs("s3:a/p mnt").refuses(2, &["s3://BUCKET/PREFIX"]);
    assert_eq!(fs::read_dir(&pool.root).unwrap().count(), before);
}

#[test]
fn a_bucket_with_a_size_fills_up_to_it_and_can_be_emptied_or_enlarged() {
    let provider = Provider::start();
    let mut pool = blank(&provider, 3, 3);
    pool.set_credentials(&credentials(&provider, "size = 32 MiB"));
    pool = pool.created("");
    pool.mount("");
    let mut files = Files::default();
    let fill = |files: &mut Files, name: &str| {
        (0..100).find_map(|index| {
            files.try_write(&pool.mnt, &format!("{name}{index}"), MIB).err().map(|error| (index, error))
        })
    };
    let (count, error) = fill(&mut files, "a").unwrap();
    assert!(error.raw_os_error() == Some(libc::ENOSPC) && count > 45, "{error} after {count}");
    pool.sync();
    assert!(provider.size_under("b0/") <= 32 * MIB);
    (0..20).for_each(|index| files.remove(&pool.mnt, &format!("a{index}")));
    assert!(fill(&mut files, "b").unwrap().0 >= 15);
    pool.set_credentials(&credentials(&provider, "size = 1G"));
    wait_until("the new size counts", || pool.status()["available_bytes"].as_u64() > Some(1 << 30));
    pool.assert_whole(&files);
}

#[test]
fn a_bucket_without_a_size_that_is_added_gets_an_equal_share_and_no_more() {
    for buckets in [3, 0] {
        let provider = Provider::start();
        let mut pool = blank(&provider, buckets, 3);
        pool.in_memory = pool.disks[buckets..].iter().map(|disk| Tmpfs::new(disk, 1024)).collect();
        pool = pool.created("");
        pool.mount("memory=32M");
        let files = Files::mixed(&pool.mnt, 128 * MIB);
        pool.sync();
        pool.ctl("add mnt --disk s3://new/p").exits(0);
        let share = provider.size_under("new/p/shards") as f64 / files.total() as f64;
        assert!((0.28..0.42).contains(&share), "{share} beside {buckets} buckets");
        files.verify(&pool.mnt);
    }
}
