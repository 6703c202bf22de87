// Compiled against the generated types, and never run. An expected error shows that a type is not `any`.
import type { operations } from "./bonusmalus";

type Job = operations["read_job"]["responses"][200]["content"]["application/json"];
type Quote = operations["record_quote"]["responses"][201]["content"]["application/json"];
type QuoteRequest = operations["record_quote"]["requestBody"]["content"]["application/json"];
type TrainingRequest = NonNullable<operations["train"]["requestBody"]>["content"]["application/json"];
type ModelDocument = operations["load_model"]["requestBody"]["content"]["application/json"];

export const training: TrainingRequest = { decay: true, bounds: [0.5, 3.5] };
export const asked: QuoteRequest = { policy_id: "P1", base_premium: 420 };
export const loaded: ModelDocument = { variance: "power", a: 8.05, e: -0.839, beta: { intercept: -2.66 } };
// @ts-expect-error: there is no such variance link
export const misspelt: ModelDocument = { variance: "powr" };

export function coefficient(quote: Quote): number {
  // @ts-expect-error: a coefficient is no text
  const text: string = quote.coefficient;
  return quote.coefficient;
}

export function headline(job: Job): number | undefined {
  switch (job.kind) {
    case "import":
      return job.result?.rows;
    case "training":
      // @ts-expect-error: only a renewal counts errors
      job.result?.errors;
      return job.result?.model_version;
    case "renewal":
      return job.result?.errors;
    case "acceptance":
      return job.result?.outcomes["quote_stale"];
    case "recheck":
      return job.result?.total_difference;
    case "backtest":
      return job.result?.candidates[0].deviance;
  }
}

type Event = operations["list_events"]["responses"][200]["content"]["application/json"]["items"][number];
type Decision = operations["decide_quote"]["requestBody"]["content"]["application/json"];
type Term = operations["accept_quote"]["responses"][200]["content"]["application/json"];
type Statement = operations["read_statement"]["responses"][200]["content"]["application/json"];

export const override: Decision = { decision: "override", coefficient: 1.1, reason: "Loyal" };
// @ts-expect-error: a decision needs its reason
export const unreasoned: Decision = { decision: "approve" };
export const isBill = (term: Term): boolean => term.source === "accepted";
// @ts-expect-error: there is no such event
export const isMisspelt = (event: Event): boolean => event.type === "quote_stael";
export const newcomer = ({ history, claims }: Statement): QuoteRequest => ({ history, claims });
