// Shows a model's report, and swaps in a new one when the posterior changes. The server has escaped the report's text;
// this script adds text only through textContent and Option.
"use strict";

const EVERY_MS = 1000, PATIENCE_MS = 15000, LIVE_SECONDS = 5;
const [models, values, status, login, token, report, style] =
  ["choose-model", "choose-by", "status", "login", "token", "report", "report-style"].map(id => document.getElementById(id));
let shown = {}, turn = 0, timer;

class Refusal extends Error {
  constructor(code, message) {
    super(message);
    this.code = code;
  }
}

async function get(path, headers = {}) {
  if (sessionStorage.token) headers.Authorization = `Bearer ${sessionStorage.token}`;
  const answer = await fetch(path, {headers, signal: AbortSignal.timeout(PATIENCE_MS)});
  if (answer.status >= 400) throw new Refusal(answer.status, (await answer.json()).error.message);
  return answer;
}

function say(text, live = false) {
  if (status.textContent !== text) status.textContent = text;
  status.className = live ? "" : "behind";
}

function offer(select, choices, chosen) {
  select.hidden = !choices.length;
  if (JSON.stringify([...select.options].map(option => option.value)) !== JSON.stringify(choices)) {
    select.replaceChildren(...choices.map(choice => new Option(choice, choice)));
  }
  if (select.value !== chosen) select.value = chosen;
}

function clear() {
  report.replaceChildren();
  shown = {};
}

function draw(text) {
  const page = new DOMParser().parseFromString(text, "text/html");
  const key = details => details.closest("[id]")?.id + details.firstElementChild.textContent;
  const open = new Set([...report.querySelectorAll("details[open]")].map(key));
  for (const details of page.querySelectorAll("details")) details.open ||= open.has(key(details));
  document.title = page.title;
  style.textContent = page.querySelector("style").textContent;
  report.replaceChildren(...page.body.childNodes);
}

function duration(seconds) {
  const [size, unit] = seconds < 120 ? [1, "s"] : seconds < 7200 ? [60, "min"] : [3600, "h"];
  return `${Math.round(seconds / size)} ${unit}`;
}

async function update(isCurrent) {
  const listed = (await (await get("v1/models")).json()).models;
  if (!isCurrent()) return;
  login.hidden = true;
  const asked = new URLSearchParams(location.search);
  const name = asked.get("model") ?? shown.name ?? listed[0]?.name;
  const choices = listed.find(model => model.name === name)?.by_values ?? [];
  const by = asked.get("by") ?? (name === shown.name ? shown.by : choices[0]) ?? "";
  offer(models, listed.map(model => model.name), name);
  offer(values, choices, by);
  if (name === undefined) throw new Refusal(404, "No models yet. One appears once a worker has read some rows.");
  if (name !== shown.name || by !== shown.by) clear();
  const path = `v1/models/${encodeURIComponent(name)}/report?${new URLSearchParams({by})}`;
  const answer = await get(path, shown.tag ? {"If-None-Match": shown.tag} : {});
  const text = await answer.text();
  if (!isCurrent()) return;
  if (answer.status === 200) draw(text);
  const stale = Number(answer.headers.get("Rvgal-Stale-Seconds"));
  shown = {name, by, tag: answer.headers.get("ETag"), currentAt: Date.now() - 1000 * stale};
  say(stale < LIVE_SECONDS ? "Live" : `${duration(stale)} behind Kafka`, stale < LIVE_SECONDS);
}

function fail(error) {
  if (error.code === 401) {
    clear();
    login.hidden = false;
    token.focus();
    return say(sessionStorage.token ? "That is not the token" : "Locked");
  }
  if (error.code === 404) clear();
  const age = shown.tag ? ` Shown as of ${duration((Date.now() - shown.currentAt) / 1000)} ago.` : "";
  say((error.code ? error.message.replace(" Try again.", "") : "The server does not answer.") + age);
}

async function refresh() {
  const own = ++turn, isCurrent = () => own === turn;
  clearTimeout(timer);
  await update(isCurrent).catch(error => isCurrent() && fail(error));
  if (isCurrent() && login.hidden && !document.hidden) timer = setTimeout(refresh, EVERY_MS);
}

function go(choice) {
  history.pushState(null, "", `?${new URLSearchParams(choice)}`);
  refresh();
}

models.onchange = () => go({model: models.value});
values.onchange = () => go({model: models.value, by: values.value});
login.onsubmit = event => {
  event.preventDefault();
  sessionStorage.token = token.value.trim();
  token.value = "";
  refresh();
};
onpopstate = refresh;
document.onvisibilitychange = () => document.hidden || refresh();
refresh();
