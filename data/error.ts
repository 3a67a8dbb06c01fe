/** The error for data that the user can mend. */

/** Its message names the file, the place and the mend, and is meant to be shown alone. */
export class DataError extends Error {
  override name = "DataError";
}
