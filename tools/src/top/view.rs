//! Lays a frame out as lines of text.

use std::fmt;

use super::rates::{Frame, HostRow, Rates};
use super::table::{Line, Style, amount, fit, percent, table};

/// What the hosts are sorted by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Order {
    #[default]
    Traffic,
    FalseHits,
    Name,
}

/// Rows of channels and of tags, when there is no screen to fit.
const PRINTED_ROWS: usize = 20;
/// A screen with fewer lines shows the hosts alone.
const ROOM_FOR_ALL: usize = 18;

impl Frame {
    /// The summary and the three tables, sharing `height` lines if there is a limit.
    pub(super) fn lines(&self, order: Order, height: Option<usize>) -> Vec<Line> {
        let mut lines = self.summary();
        let wanted = [self.hosts.len(), self.channels.len(), self.tags.len()];
        let [hosts, channels, tags] = match height {
            Some(height) if height < ROOM_FOR_ALL => {
                lines.extend(self.host_table(order, height.saturating_sub(lines.len() + 1)));
                return lines;
            }
            // Each table also takes a blank line and a heading.
            Some(height) => share(height.saturating_sub(lines.len() + 2 * wanted.len()), wanted),
            None => [usize::MAX, PRINTED_ROWS, PRINTED_ROWS],
        };
        for table in
            [self.host_table(order, hosts), self.channel_table(channels), self.tag_table(tags)]
        {
            if table.len() > 1 {
                lines.push((Style::Plain, String::new()));
                lines.extend(table);
            }
        }
        lines
    }

    fn summary(&self) -> Vec<Line> {
        let (all, hosts) = (&self.cluster, self.hosts.len());
        let silent = self.hosts.iter().filter(|host| host.figures.is_none()).count();
        let mut lines = Vec::new();
        if let Some((cluster, gak, epoch)) = &self.title {
            // Efficiency has no meaning for a part of a cluster.
            let efficiency =
                |oracle, accesses| percent(oracle, if silent == 0 { accesses } else { 0.0 });
            let ever = &self.lifetime;
            lines.extend(
                [
                    format!("cluster {cluster}   gak {gak}   map {epoch}   hosts {hosts}"),
                    format!(
                        "efficiency {} ({} since the hosts started)   false hits {} of receptions",
                        efficiency(all.oracle, all.accesses()),
                        efficiency(ever.oracle_accesses as f64, ever.accesses() as f64),
                        percent(all.false_hits, all.receptions),
                    ),
                    format!(
                        "each second: {} updates, {} deliveries, {} control packets, {} drops",
                        amount(all.updates),
                        amount(all.deliveries),
                        amount(all.control),
                        amount(all.drops),
                    ),
                ]
                .map(|text| (Style::Plain, text)),
            );
        }
        if hosts == 0 {
            lines.push((Style::Trouble, "every host has left; waiting for one to return".into()));
        } else if silent > 0 {
            let advice = "start each with --metrics 0 (or 0.0.0.0:0)";
            lines.push((
                Style::Trouble,
                format!("no figures from {silent} of {hosts} hosts: {advice}"),
            ));
        }
        lines
    }

    fn host_table(&self, order: Order, most: usize) -> Vec<Line> {
        let weight = |host: &HostRow| match (order, host.figures) {
            (Order::Traffic, Some((rates, ..))) => rates.accesses(),
            (Order::FalseHits, Some((rates, ..))) => rates.false_hits,
            _ => 0.0,
        };
        let mut hosts: Vec<_> = self.hosts.iter().collect();
        hosts.sort_by(|a, b| weight(b).total_cmp(&weight(a)).then_with(|| a.name.cmp(&b.name)));
        let row = |host: &HostRow| {
            let mut cells = [const { String::new() }; 9];
            (cells[0], cells[8]) = (host.name.clone(), host.state.into());
            let mut healthy = ["", "planner"].contains(&host.state);
            if let Some((rates, joined, subscriptions)) = host.figures {
                let Rates { updates, sends, receptions, false_hits, drops, .. } = rates;
                healthy &= drops == 0.0;
                let figures = [
                    updates,
                    sends,
                    receptions,
                    false_hits,
                    drops,
                    joined as f64,
                    subscriptions as f64,
                ];
                cells[1..8].clone_from_slice(&figures.map(amount));
            }
            (if healthy { Style::Plain } else { Style::Trouble }, cells)
        };
        let heading =
            ["HOST", "PUB/s", "SEND/s", "RECV/s", "FALSE/s", "DROP/s", "CHANS", "TAGS", "STATE"];
        table(heading, hosts.into_iter().map(row).collect(), most)
    }

    fn channel_table(&self, most: usize) -> Vec<Line> {
        let mut channels: Vec<_> = self.channels.iter().collect();
        channels.sort_by(|(_, a), (_, b)| {
            b.dead.cmp(&a.dead).then(b.rates.accesses().total_cmp(&a.rates.accesses()))
        });
        let rows = channels.into_iter().map(|(channel, row)| {
            let Rates { sends, receptions, false_hits, drops, .. } = row.rates;
            let cells = [
                channel.to_string(),
                row.members.to_string(),
                amount(sends),
                amount(receptions),
                percent(false_hits, receptions),
                amount(drops),
                row.dead.to_string(),
            ];
            (if row.dead > 0 || drops > 0.0 { Style::Trouble } else { Style::Plain }, cells)
        });
        let heading = ["CHANNEL", "MEMBERS", "SEND/s", "RECV/s", "FALSE", "LOST/s", "UNREACHED"];
        table(heading, rows.collect(), most)
    }

    fn tag_table(&self, most: usize) -> Vec<Line> {
        let mut tags: Vec<_> = self.tags.iter().collect();
        tags.sort_by(|(_, a), (_, b)| b.0.total_cmp(&a.0));
        let rows = tags.into_iter().map(|(tag, &(rate, publishers))| {
            (Style::Plain, [tag.to_string(), amount(rate), publishers.to_string()])
        });
        table(["HOT TAG", "PUB/s", "PUBLISHERS"], rows.collect(), most)
    }
}

/// Deals `lines` out to the tables that still want some, two to the hosts for one to each other.
fn share(mut lines: usize, wanted: [usize; 3]) -> [usize; 3] {
    let mut dealt = [0; 3];
    for table in [0, 1, 2, 0].into_iter().cycle() {
        if lines == 0 || dealt == wanted {
            break;
        } else if dealt[table] < wanted[table] {
            dealt[table] += 1;
            lines -= 1;
        }
    }
    dealt
}

/// Plain text, for a file or a pipe.
impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines = self.lines(Order::default(), None);
        lines.iter().try_for_each(|(_, text)| writeln!(f, "{}", fit(text, usize::MAX).trim_end()))
    }
}
