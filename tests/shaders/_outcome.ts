/** What a check found. */
export interface Outcome {
  passed: number;
  failures: string[];
}
