/** Loads a model's Jinja chat template, which formats a conversation as the model was trained to read it. */

import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { describeError, KenosisError } from '../../common/errors.js';
import { once } from '../../common/once.js';
import { readText } from '../../common/text.js';
import { asJsonObject, type JsonObject } from '../configs/fields.js';
import type { EntryOptions } from './entries.js';

/** Returns a config's template. Of a list of named templates, it takes "default", or else the first. */
function selectTemplate(configured: unknown): string | undefined {
  if (!Array.isArray(configured)) return typeof configured === 'string' ? configured : undefined;
  const namedTemplates = configured.map(asJsonObject);
  return selectTemplate((namedTemplates.find(({ name }) => name === 'default') ?? namedTemplates[0])?.template);
}

/**
 * Returns a function that renders a conversation's messages as one text, or undefined if the model has no template. A
 * `chat_template.jinja` in `folder` takes precedence over the template in the tokenizer's `config`.
 */
export async function loadChatTemplate(folder: string, config: JsonObject): Promise<EntryOptions['renderChat']> {
  const path = join(folder, 'chat_template.jinja');
  const source = existsSync(path) ? readText(path) : selectTemplate(config.chat_template);
  if (!source) return undefined;
  const { Template } = await import('@huggingface/jinja');
  const template = once(() => new Template(source));
  // Templates refer to variables such as `bos_token`. The config holds each as a string or as { content }.
  const specialTokens = Object.entries(config)
    .filter(([key]) => key.endsWith('_token'))
    .map(([key, token]) => [key, asJsonObject(token).content ?? token]);
  return (messages) => {
    try {
      const add_generation_prompt = messages.at(-1)?.role === 'user';
      return template().render({ ...Object.fromEntries(specialTokens), messages, add_generation_prompt });
    } catch (error) {
      const problem = `The chat template in ${folder} fails on a conversation: ${describeError(error)}`;
      throw new KenosisError(
        'invalid-data',
        `${problem}. Fix the conversation, or give its text as {"text": "…"}.`,
        error,
      );
    }
  };
}
