/**
 * Conversations with a trained model.
 *
 * @module
 */
export { Chat, type ChatEvent, type ChatOptions, continueText, type Sampling } from "./chat.ts";
