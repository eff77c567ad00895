package call

import "context"

type memberKey struct{}

// ByMember returns the context for a call by a member: a user other than root and the mount's uid.
// With 0 it is for a call by none.
func ByMember(ctx context.Context, uid uint32) context.Context {
	if uid == MemberOf(ctx) {
		return ctx
	}
	return context.WithValue(ctx, memberKey{}, uid)
}

// MemberOf returns the member who is calling, or 0.
func MemberOf(ctx context.Context) uint32 {
	uid, _ := ctx.Value(memberKey{}).(uint32)
	return uid
}
