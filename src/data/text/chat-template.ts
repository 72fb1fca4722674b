import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { describeError, KenosisError } from '../../common/errors.js';
import { once } from '../../common/once.js';
import { readText } from '../../common/text.js';
import { asFields, type Fields } from '../configs/fields.js';
import type { EntryOptions } from './entries.js';

/** A config may hold several templates, each with a name. */
function templateIn(stated: unknown): string | undefined {
  if (!Array.isArray(stated)) return typeof stated === 'string' ? stated : undefined;
  const all = stated.map(asFields);
  return templateIn((all.find(({ name }) => name === 'default') ?? all[0])?.template);
}

/** Renders a conversation as the model was trained to read it. Nothing, for a model with no template. */
export async function loadChatTemplate(folder: string, config: Fields): Promise<EntryOptions['chat']> {
  const path = join(folder, 'chat_template.jinja');
  const source = existsSync(path) ? readText(path) : templateIn(config.chat_template);
  if (!source) return undefined;
  const { Template } = await import('@huggingface/jinja');
  const template = once(() => new Template(source));
  const marks = Object.entries(config)
    .filter(([key]) => key.endsWith('_token'))
    .map(([key, token]) => [key, asFields(token).content ?? token]);
  return (messages) => {
    try {
      const add_generation_prompt = messages.at(-1)?.role === 'user';
      return template().render({ ...Object.fromEntries(marks), messages, add_generation_prompt });
    } catch (error) {
      const problem = `The chat template in ${folder} fails on a conversation: ${describeError(error)}`;
      throw new KenosisError(
        'invalid-data',
        `${problem}. Mend the conversation, or give its text as {"text": "…"}.`,
        error,
      );
    }
  };
}
