import { asFields } from '../configs/fields.js';

export interface ChatMessage {
  role: string;
  content: string;
}

const ROLES = new Map([
  ['human', 'user'],
  ['gpt', 'assistant'],
]);

/** In OpenAI's form or in ShareGPT's. */
export function parseChatMessages(value: unknown): ChatMessage[] | undefined {
  if (!Array.isArray(value) || !value.length) return undefined;
  const messages = value.map(asFields).map(({ role, from, content, value: said }) => {
    const parts = [content ?? said].flat().map((part) => asFields(part).text ?? part);
    const speaker = role ?? from;
    return {
      role: ROLES.get(String(speaker)) ?? String(speaker ?? ''),
      content: parts.filter((part) => typeof part === 'string').join(''),
    };
  });
  return messages.every(({ role }) => role) ? messages : undefined;
}
