/** A problem that the user can mend. Its message says how, and is shown with no stack trace. */
export class InputError extends Error {
  override name = "InputError";
}
