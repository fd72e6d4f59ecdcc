//! Keeping the notes on disks: which are offline, and the symlinks that lead to them.

use super::OpenPool;
use crate::disk::Location;
use crate::pool::{self, Copied, Member, Role};

/// Notes each of `links` that leads to a member as that member's, so that it is followed if it moves.
pub fn remember_links(open: &OpenPool, links: &[Location]) {
    let pool = &open.store.pool;
    let settings = open.store.settings();
    let mut has_changed = false;
    for (link, target) in links.iter().zip(follow_all(open, links)) {
        let is_target = |member: &&Member| Some(open.whereabouts(member)) == target;
        let there = settings.membership.members.iter().filter(is_target);
        if let Some(member) = there.min_by_key(|member| matches!(member.role, Role::Leaving { .. })) {
            has_changed |= pool.update_note(member.id, |note| note.link = Some(link.clone()));
        }
    }
    if has_changed {
        // This process follows them in any case, and the next label has them.
        _ = open.publish_labels();
    }
}

fn follow_all(open: &OpenPool, links: &[Location]) -> Vec<Option<Location>> {
    let env = &open.store.pool.env;
    let locator = env.locator.clone();
    let targets = pool::side_by_side(env, links, move |link| locator.follow(link));
    targets.into_iter().map(|target| target.ok()).collect()
}

/// Acts on the notes of a pool that has just been read.
pub(super) fn apply_notes(open: &OpenPool, copied: Option<&Copied>) {
    let pool = &open.store.pool;
    let settings = open.store.settings();
    for member in &settings.membership.members {
        let Some(link) = pool.notes().link(member.id) else { continue };
        let found = open.whereabouts(member);
        // A link that the disk has left behind may lead to its original.
        let was_left = || found != member.location && follow_all(open, &[link]) != [Some(found.clone())];
        if copied.is_some() || was_left() {
            pool.update_note(member.id, |note| note.link = None);
        }
    }
    let is_here = |member: &&Member| pool.drive(member.id).is_readable();
    let here = settings.membership.members.iter().filter(is_here);
    let (offline, others): (Vec<&Member>, Vec<&Member>) = here.partition(|member| pool.is_offline(member.id));
    let holders = others.iter().filter(|member| member.role.has_main_shards()).count();
    let is_needed = holders < settings.code.data.into() || open.options().salvage;
    for member in offline {
        if is_needed {
            log::warn!("{} was taken offline, and is used because it may be needed", member.location);
            pool.update_note(member.id, |note| note.offline = false);
        } else {
            pool::release([pool.drive(member.id)]);
        }
    }
}
