/** The tokenizer's error type. */

/** Bad input that the user can mend. The message stands alone. */
export class TokenizerError extends Error {
  override name = "TokenizerError";
}
