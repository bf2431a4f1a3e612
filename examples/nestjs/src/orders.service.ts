import { Injectable } from "@nestjs/common";

const MAX_ITEM_LENGTH = 100;

export interface Order {
  number: number;
  user: string;
  item: string;
}

@Injectable()
export class OrdersService {
  private count = 0;

  place(user: string, item: unknown): Order {
    if (typeof item !== "string" || item.length > MAX_ITEM_LENGTH) {
      throw Object.assign(new Error(`An item is text of at most ${MAX_ITEM_LENGTH} characters.`), { code: "BAD_ITEM" });
    }
    return { number: ++this.count, user, item };
  }
}
