// Questions to the journals. Each kind has one under way at most, and a new one calls off the old.

import { queryOf } from "./address.js";

const RETRY_S = 3;
const TIMEOUT_MS = 60_000;

let onAnswer = () => {};

export function whenAnswered(listener) {
  onAnswer = listener;
}

export class Question {
  #path;
  #key = null;
  #request = null;
  #askedMs = 0;
  #answer = null;
  #problem = "";

  constructor(path) {
    this.#path = path;
  }

  /** The latest `answer` to these fields, which is null until there is one, or else the `problem`.
   *
   * `ageS` gives the age at which an answer is asked for again. `key` tells when fields that drift are still the same.
   */
  ask(fields, ageS, key = queryOf(fields)) {
    if (key !== this.#key) {
      this.#request?.abort();
      [this.#key, this.#request, this.#answer, this.#problem] = [key, null, null, ""];
      this.#fetch(fields);
    } else if (!this.#request && !document.hidden) {
      const dueS = this.#problem ? RETRY_S : ageS(this.#answer);
      if (performance.now() - this.#askedMs >= 1000 * dueS) this.#fetch(fields);
    }
    return { answer: this.#answer, problem: this.#problem };
  }

  async #fetch(fields) {
    const request = (this.#request = new AbortController());
    const timer = setTimeout(() => request.abort(), TIMEOUT_MS);
    let [answer, problem] = [this.#answer, ""];
    try {
      const response = await fetch(`journal/${this.#path}?${queryOf(fields)}`, { signal: request.signal });
      if (response.ok) answer = await response.json();
      else problem = (await response.text()).trim() || response.statusText;
    } catch {
      problem = "The journal cannot be reached.";
    }
    clearTimeout(timer);
    if (request !== this.#request) return;
    [this.#request, this.#askedMs, this.#answer, this.#problem] = [null, performance.now(), answer, problem];
    onAnswer();
  }
}
