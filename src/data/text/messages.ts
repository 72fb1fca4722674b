/** Recognizes chat conversations in JSON data. */

import { asJsonObject } from '../configs/fields.js';

/** One turn of a conversation, as chat templates expect it. */
export interface ChatMessage {
  role: string;
  content: string;
}

const ROLE_BY_SHAREGPT_SPEAKER = new Map([
  ['human', 'user'],
  ['gpt', 'assistant'],
]);

/**
 * Parses a list of messages in OpenAI's format ({role, content}) or ShareGPT's ({from, value}), keeping only their
 * text. Returns undefined for any other value.
 */
export function parseChatMessages(value: unknown): ChatMessage[] | undefined {
  if (!Array.isArray(value) || !value.length) return undefined;
  const messages = value.map(asJsonObject).map(({ role, from, content, value: shareGptContent }) => {
    const parts = [content ?? shareGptContent].flat().map((part) => asJsonObject(part).text ?? part);
    const speaker = role ?? from;
    return {
      role: ROLE_BY_SHAREGPT_SPEAKER.get(String(speaker)) ?? String(speaker ?? ''),
      content: parts.filter((part) => typeof part === 'string').join(''),
    };
  });
  return messages.every(({ role }) => role) ? messages : undefined;
}
