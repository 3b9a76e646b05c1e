// Puts the API's quantities and states into words, as the command line does: sizes are binary and rates decimal.

/** Below this, a link carries only keep-alives and reports. */
export const IDLE_BITS_PER_SECOND = 16_000;

export const NOTHING = "–";

function scaled(amount, step, units) {
  let [value, unit] = [amount, 0];
  while (value >= step - 0.05 && unit + 1 < units.length) [value, unit] = [value / step, unit + 1];
  return `${value.toFixed(unit > 0 ? 1 : 0)} ${units[unit]}`;
}

export const bytes = (amount) => scaled(amount, 1024, ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"]);
export const rate = (bits) => scaled(bits, 1000, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"]);
export const number = (amount) => amount.toLocaleString("en");
export const count = (amount, noun) => `${number(amount)} ${noun}${amount === 1 ? "" : "s"}`;

/** Rounded down, so that 100% means all. */
export const percent = (fraction) => `${Math.floor(fraction * 100 + 1e-9)}%`;

/** A rate that somebody chose, and so exact. */
export function limit(bits) {
  if (bits == null) return "unlimited";
  if (bits === 0) return "paused";
  if (bits % 2 ** 23 === 0 && bits % 1e6 !== 0) return `${bits / 2 ** 23} MiB/s`;
  if (bits % 2 ** 13 === 0 && bits % 1e5 !== 0) return `${bits / 2 ** 13} KiB/s`;
  if (bits < 1e6) return `${bits / 1e3} kbit/s`;
  return bits < 1e9 ? `${bits / 1e6} Mbit/s` : `${bits / 1e9} Gbit/s`;
}

/** Such as `20 Mbit/s` or `up 5 Mbit/s, down unlimited, 4 streams`. */
export function limits({ up_bits_per_second: up, down_bits_per_second: down, streams }) {
  const rates = limit(up) === limit(down) ? limit(up) : `up ${limit(up)}, down ${limit(down)}`;
  return streams ? `${rates}, ${count(streams, "stream")}` : rates;
}

export const twoDigits = (amount) => String(amount).padStart(2, "0");

/** To the second, in at most two units. */
export function span(seconds) {
  const whole = (unit) => Math.floor(seconds / unit);
  if (seconds < 60) return `${whole(1)}s`;
  if (seconds < 3600) return `${whole(60)}m ${twoDigits(whole(1) % 60)}s`;
  if (seconds < 86400) return `${whole(3600)}h ${twoDigits(whole(60) % 60)}m`;
  return `${whole(86400)}d ${whole(3600) % 24}h`;
}

/** From RFC 3339, or seconds since 1970. */
export const date = (time) => new Date(typeof time === "number" ? time * 1000 : time);

export const clock = (at) => `${twoDigits(at.getHours())}:${twoDigits(at.getMinutes())}`;
export const weekday = (at) => at.toLocaleDateString("en", { weekday: "short" });

/** Such as `Mon 2026-01-05 11:00`, in the browser's zone. */
export function moment(time) {
  if (time == null) return NOTHING;
  const at = date(time);
  return `${weekday(at)} ${at.getFullYear()}-${twoDigits(at.getMonth() + 1)}-${twoDigits(at.getDate())} ${clock(at)}`;
}

export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** Joins those of the parts that are there. */
export const joined = (...parts) => parts.filter(Boolean).join(" · ");

export const compareNames = new Intl.Collator("en", { numeric: true }).compare;
export const byName = (a, b) => compareNames(a.name, b.name);
export const sum = (items, amount) => items.reduce((total, item) => total + (amount(item) ?? 0), 0);

/** The states of sites, shares, links and jobs, by how they are drawn. The worst is first. */
const TONES = {
  failed: ["failed"],
  offline: ["offline", "revoked", "cancelled"],
  waiting: ["waiting", "paused", "deferred", "held", "incomplete", "retrying"],
  working: ["working", "scanning", "fetching", "behind", "running"],
  scheduled: ["scheduled", "queued"],
  unknown: [],
  current: ["current", "online", "connected", "done"],
};

export const tone = (state) => Object.keys(TONES).find((name) => TONES[name].includes(state)) ?? "unknown";

/** Lower is worse. */
export const rank = (state) => Object.keys(TONES).indexOf(tone(state));

export const siteState = (site) => (site.presence === "online" ? site.state : site.presence);

/** A site may think a share current while the origin has a version that it has not heard of. */
export const shareState = (share) => (share.state === "current" && share.is_current === false ? "behind" : share.state);

/** How much of some shares is there: a `fraction`, or `null` if the rest has no known size, and what is `left`. */
export function progress(shares) {
  const [total, pending] = [sum(shares, (share) => share.bytes), sum(shares, (share) => share.pending_bytes)];
  const files = sum(shares, (share) => share.pending_files);
  if (files > 0 || pending > 0) {
    const seconds = Math.max(...shares.map((share) => share.seconds_left ?? 0));
    const fraction = Math.min(Math.max(1 - pending / Math.max(total, 1), 0), 0.999);
    return { fraction, left: joined(`${bytes(pending)} to go`, seconds > 0 && span(seconds)) };
  }
  const lagging = shares.find((share) => shareState(share) !== "current");
  if (!lagging) return { fraction: shares.length > 0 ? 1 : null, left: null };
  const isBehind = lagging.origin_version != null && lagging.origin_version > lagging.version;
  return { fraction: null, left: isBehind ? `version ${lagging.version} of ${lagging.origin_version}` : null };
}

/** The seconds since those shares of the site were last known to be current, or `null` if it is in touch. */
export function staleness(site, shares) {
  const ages = shares.map((share) => share.stale_seconds).filter((age) => age != null);
  if (site.heard_seconds == null || (site.presence === "online" && ages.length === 0)) return null;
  return site.heard_seconds + Math.max(0, ...ages);
}

/** Such as `QUIC · 152 ms · 1.0% loss`. */
export function quality({ transport, rtt_ms: rtt, loss }) {
  const delay = rtt != null && `${rtt.toFixed(rtt < 10 ? 1 : 0)} ms`;
  return joined(transport?.toUpperCase(), delay, loss != null && `${(loss * 100).toFixed(1)}% loss`);
}
