// The journals' tests: a list of them, and the view of one.

import { addressOf, amend, amended, here, lastList, queryOf } from "./address.js";
import { byId, fill, fromTemplate, setAttributes, showSearch, syncChildren } from "./dom.js";
import { showEvents } from "./events.js";
import { examine } from "./examine.js";
import { count, dated, length } from "./format.js";
import { Question } from "./journal.js";
import { retentionTexts } from "./progress.js";
import { markLive } from "./status.js";

const RENEW_S = 5;

const listQuestion = new Question("tests");
const testQuestion = new Question("test");
let listed = null; // stays on show while the next search is answered

const idOf = (test) => `${test.rig}/${test.channel}`;

export function showTests(channels) {
  const { search, skip } = here();
  showSearch(byId("test-search"), search, (text) => amend({ search: text, skip: null }, { replace: true }));
  const { answer, problem } = listQuestion.ask({ search, skip }, () => RENEW_S);
  listed = answer ?? (problem ? null : listed);
  const { tests = [], problems = [], count: found = 0, page = 0 } = listed ?? {};
  const whyNone = search || skip ? "No test matches." : "No test has run yet. Start a procedure, or send begin_test.";
  const part = tests.length && tests.length < found ? `${skip + 1} to ${skip + tests.length} of ` : "";
  fill(byId("tests"), {
    count: listed ? `${part}${count(found)} ${found === 1 ? "test" : "tests"}, newest first` : "",
    problem: problem || problems.join(" "),
    none: answer && !tests.length && !problems.length ? whyNone : "",
  });
  byId("test-list").parentElement.hidden = !tests.length;
  syncChildren(byId("test-list"), tests, {
    key: (test) => JSON.stringify([idOf(test), test.name, test.start_unix_s]),
    create: () => fromTemplate("test-template"),
    update(row, test) {
      showFacts(row, test, channels);
      setAttributes(row.querySelector(".name"), { href: addressOf(idOf(test), { test: test.name }) });
    },
  });
  [byId("newer").hidden, byId("older").hidden] = [!skip, skip + tests.length >= found];
  setAttributes(byId("newer"), { href: amended({ skip: Math.max(skip - page, 0) || null }) });
  setAttributes(byId("older"), { href: amended({ skip: skip + page }) });
}

export function showTest(id, name, channels) {
  const root = byId("test");
  const [rig, channel] = id.split("/");
  const ageS = (test) => (test.end_unix_s === null ? RENEW_S : Infinity);
  const { answer: test, problem } = testQuestion.ask({ rig, channel, test: name }, ageS);
  const loss = test?.has_lost_its_start ? "The full journal has deleted the start of this test." : "";
  fill(root, { name, problem: problem || loss });
  setAttributes(byId("back-to-tests"), { href: lastList.tests });
  for (const part of root.querySelectorAll(".files, .facts, :scope > .panel")) part.hidden = !test;
  if (test) {
    showFacts(root, test, channels);
    fill(root, retentionTexts(null, test.checks));
    setAttributes(root.querySelector('[data-text="channel"]'), { href: addressOf(id) });
    showEvents(byId("test-events"), test.events, id);
  }
  if (test || !problem) examine(root, { id, test: name, hasJournal: true, checks: test?.checks ?? [] });
  else byId("channel").lastElementChild.before(byId("examine"));
}

function showFacts(root, test, channels) {
  const isOpen = test.end_unix_s === null;
  fill(root, {
    name: test.name,
    cellId: test.cell_id ?? "",
    channel: idOf(test),
    procedure: test.procedure ?? "",
    began: dated(test.start_unix_s),
    lasted: isOpen ? "" : length(test.end_unix_s - test.start_unix_s),
    outcome: test.outcome,
  });
  // The journal does not show that the daemon of an open test has died.
  const own = channels.filter((channel) => channel.id === idOf(test) && channel.info?.test === test.name);
  const outcome = root.querySelector('[data-text="outcome"]').parentElement;
  setAttributes(outcome, { "data-outcome": test.status });
  markLive(outcome, isOpen ? "daemon" : null, own);
  for (const link of root.querySelectorAll("[data-file]")) {
    const query = queryOf({ rig: test.rig, channel: test.channel, test: test.name });
    setAttributes(link, { href: `journal/${link.dataset.file}?${query}` });
  }
}
