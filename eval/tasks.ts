/** Chat tasks: what to ask, and how to mark the reply. */
import { CHAT_TASKS, readConversations } from "@dinochat/data";
import type { Conversation, Part } from "@dinochat/tokenizer";

export interface Problem {
  /** It ends with the user's message. */
  readonly conversation: Conversation;
  readonly answer: string;
  /** Given the reply's words, without the calculator's. */
  isCorrect(reply: string): boolean;
}

export interface Task {
  readonly name: string;
  /** The accuracy of guessing. */
  readonly chance: number;
  readonly problems: readonly Problem[];
}

export type TaskName = keyof typeof CHAT_TASKS;

/** Each country, and each word, is asked once. */
const QUESTIONS: Record<TaskName, number> = {
  capitals: 247,
  arithmetic: 200,
  spelling: 150,
  identity: 40,
  unknown: 80,
};

export const TASK_NAMES = Object.keys(QUESTIONS) as readonly TaskName[];

export function builtinTask(name: TaskName, seed: number, maxProblems = Infinity): Task {
  const task = CHAT_TASKS[name];
  const questions = task.questions(Math.min(QUESTIONS[name], maxProblems), seed);
  const problems = questions.map((question): Problem => ({
    conversation: [{ role: "user", content: question.prompt }],
    answer: question.answer,
    isCorrect: (reply) => task.isCorrect(question, reply),
  }));
  return { name, chance: 0, problems };
}

/** The last reply of each conversation is to be matched exactly, but for space at its ends. */
export async function taskFromFiles(paths: string[], maxProblems = Infinity): Promise<Task> {
  const problems: Problem[] = [];
  for await (const messages of readConversations(paths)) {
    const last = messages.findLastIndex(({ role }) => role === "assistant");
    const answer = wordsOf(messages[last].content).trim();
    const isCorrect = (reply: string): boolean => reply.trim() === answer;
    problems.push({ conversation: messages.slice(0, last), answer, isCorrect });
    if (problems.length >= maxProblems) break;
  }
  return { name: "data", chance: 0, problems };
}

/** A message without its calls to the calculator. */
export function wordsOf(content: string | readonly Part[]): string {
  if (typeof content === "string") return content;
  return content.filter(({ type }) => type === "text").map(({ text }) => text).join("");
}
