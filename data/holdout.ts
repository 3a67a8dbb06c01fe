/**
 * Splits one stream of documents into training and validation text. Passages are assigned by a
 * hash of their text, so that copies of a document cannot land on both sides.
 */

import { hashText } from "./_random.ts";
import { cutText } from "./read/cut.ts";

const VALIDATION_SHARE = 0.05;
const BUCKETS = 4096;

export type Side = "train" | "validation";

export interface Holdout {
  /** Documents up to this length stay whole; longer ones are assigned passage by passage. */
  passageLength: number;
  /** The hash buckets that are validation text. */
  buckets: Set<number>;
}

/** Chooses about 5% of the text, or returns undefined if it is all one passage, repeated. */
export async function planHoldout(
  documents: AsyncIterable<string>,
  characters: number,
): Promise<Holdout | undefined> {
  // A hundredth of the corpus at most, so that several passages make up the share.
  const passageLength = Math.max(50, Math.ceil(characters / 100));
  const sizes = new Map<number, number>();
  for await (const document of documents) {
    for (const passage of cutText(document, passageLength)) {
      const bucket = bucketOf(passage);
      sizes.set(bucket, (sizes.get(bucket) ?? 0) + passage.length);
    }
  }
  if (sizes.size < 2) return undefined;

  const buckets = new Set<number>();
  let missing = characters * VALIDATION_SHARE;
  for (const [bucket, size] of [...sizes].sort(([a], [b]) => a - b)) {
    if (size / 2 > missing) continue; // It would overshoot by more than is now missing.
    buckets.add(bucket);
    missing -= size;
  }
  if (buckets.size === 0) buckets.add([...sizes].sort(([, a], [, b]) => a - b)[0][0]);
  return { passageLength, buckets };
}

/** Streams one side. Neighbouring passages of a document on that side stay joined. */
export async function* takeSide(
  documents: AsyncIterable<string>,
  holdout: Holdout,
  side: Side,
): AsyncGenerator<string> {
  for await (const document of documents) {
    let run = "";
    for (const passage of cutText(document, holdout.passageLength)) {
      if (holdout.buckets.has(bucketOf(passage)) === (side === "validation")) {
        run += passage;
      } else if (run) {
        yield run;
        run = "";
      }
    }
    if (run) yield run;
  }
}

function bucketOf(passage: string): number {
  return hashText(passage) % BUCKETS;
}
